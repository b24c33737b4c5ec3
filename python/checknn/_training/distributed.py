"""Makes all the ranks of a training job raise together."""

import itertools
import json
from typing import Any

import torch
import torch.distributed as dist

from .._C import Monitor, Report
from .._errors import ParityError

_numbers = itertools.count()


class Agreement:
    """Puts off a rank's exception until the next optimizer step, where every rank raises it.

    A rank that raised in the middle of a step would leave the others waiting for its gradients.
    Instead it posts its report in the job's store and goes on. The others cannot finish their
    backward pass without it, so they find the report before they step. No collective is added, so
    ranks that take different numbers of steps cannot deadlock here.

    As a context manager, it marks the time inside an optimizer's step.
    """

    def __init__(self) -> None:
        self._store: Any = None
        self._step = 0
        self._inside_step = False
        if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
            store = dist.distributed_c10d._get_default_store()
            self._store = torch._C._distributed_c10d.PrefixStore(f"checknn/{next(_numbers)}", store)

    def serve(self, monitor: Monitor) -> None:
        if self._store is not None:
            monitor._defer_with(self._post)

    def _post(self, report: Report) -> bool:
        in_backward = torch._C._current_graph_task_id() != -1
        if self._store is None or not (torch.is_grad_enabled() or in_backward or self._inside_step):
            return False
        self._store.compare_set(str(self._step), "", json.dumps(report.to_dict()))
        return True

    def before_step(self) -> None:
        if self._store is None:
            return
        key = str(self._step)
        self._step += 1
        try:
            posted = self._store.get(key) if self._store.check([key]) else None
        except dist.DistError:  # The rank that hosts the store has finished and left.
            return
        if posted is not None:
            raise ParityError(Report._from_dict(json.loads(posted)))

    def __enter__(self) -> None:
        self._inside_step = True

    def __exit__(self, *_exception: object) -> None:
        self._inside_step = False
