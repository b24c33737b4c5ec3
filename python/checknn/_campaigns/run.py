"""Runs fault campaigns."""

import contextlib
import copy
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, get_args

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves

from .. import _C
from .._guard import CheckedLayer, find_guard
from .._layers.parameters import main_weight, require_module
from .._models.protect import refresh, unseal
from .._training.optimizer import watch
from ..faults import Fault, standard
from .inject import Injection, Stage
from .result import CampaignResult, Trial

Rival = Callable[[nn.Module, tuple[Any, ...], Any], bool]
_Site = tuple[str, str]  # A layer's name and a stage.
_DRAWS_PER_TRIAL = 100


def campaign(
    model: nn.Module,
    inputs: Any,
    *,
    trials: int = 1000,
    faults: Sequence[Fault] | None = None,
    stages: Sequence[Stage] | None = None,
    loss: Callable[..., Tensor] | None = None,
    targets: Any = None,
    optimizer: Optimizer | None = None,
    changed: Callable[[Any, Any], bool] | None = None,
    rivals: Mapping[str, Rival] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> CampaignResult:
    """Injects one random fault in each of many runs, and classes each run against a clean one.

    It works on a copy, so the model, its monitor and the optimizer stay exactly as they are.

    Args:
        model: A protected model.
        inputs: One batch, or a list of batches. A batch is a tensor, a tuple of arguments or a
            dict of keyword arguments.
        trials: How many faults to inject.
        faults: The fault models to draw from. By default, ``checknn.faults.standard()``.
        stages: Where to inject. By default, wherever the run allows.
        loss: Makes each trial a training step. It is called with the model's output, and with the
            batch's target if there are ``targets``.
        targets: One target, or a list with one for each batch.
        optimizer: The model's optimizer, for training steps. By default, SGD at a rate of 0.01.
        changed: Says whether a faulty output, its second argument, decides otherwise than the clean
            one. By default, whether any argmax over the last dimension differs or any value stopped
            being finite. After a training step, it is given the outputs of the updated models.
        rivals: Other detectors to score under the same faults. Each is called after every checked
            layer, with the layer, its arguments and its output, and returns True for an alarm.
        seed: The same seed gives the same trials.
        progress: Whether to show a progress bar.
    """
    require_module(model)
    if not any(isinstance(module, CheckedLayer) for module in model.modules()):
        raise ValueError("checknn: the model has no checked layer. Call checknn.protect first.")
    if trials < 1:
        raise ValueError(f"checknn: a campaign needs 1 or more trials, but got {trials}")
    if loss is None and (optimizer is not None or targets is not None):
        raise ValueError("checknn: a campaign over a training step needs `loss` too")
    for stage in stages or ():
        _C.check_stage(stage)
    models = standard() if faults is None else list(faults)
    if not all(isinstance(fault, Fault) for fault in models):
        raise TypeError("checknn: faults must be a list such as [checknn.faults.BitFlip()]")
    batches, labels = (inputs, targets) if isinstance(inputs, list) else ([inputs], [targets])
    labels = [None] * len(batches) if targets is None else labels
    if not batches or len(labels) != len(batches):
        raise ValueError("checknn: a campaign needs one or more batches, and a target for each")

    with torch.random.fork_rng(), torch.inference_mode(False):
        bench = _Bench(
            model, optimizer, loss, list(zip(batches, labels, strict=True)), rivals, seed
        )
        sites = bench.find_sites(stages or get_args(Stage))
        choices = [(f, [site for site in sites if site[1] in f.stages]) for f in models]
        choices = [(fault, places) for fault, places in choices if places]
        if not choices:
            raise ValueError(
                "checknn: none of these faults can happen at these stages of this run. "
                "Stages other than 'forward' and 'weights' need a training step: pass `loss`."
            )
        rng = random.Random(seed)
        test = changed or _decision_changed
        results = [bench.draw(choices, test, rng) for _ in _count(trials, progress)]
    return CampaignResult(results, seed, bench.false_alarms)


def _count(trials: int, progress: bool) -> Iterable[int]:
    if not progress:
        return range(trials)
    from tqdm.auto import tqdm  # noqa: PLC0415  # Nothing else needs it.

    return tqdm(range(trials), desc="campaign", unit="fault")


def _decision_changed(clean: Any, faulty: Any) -> bool:
    pairs = zip(tree_leaves(clean), tree_leaves(faulty), strict=True)
    for right, found in pairs:
        if isinstance(right, Tensor) and right.dim() > 0 and right.is_floating_point():
            moved = right.argmax(-1) != found.argmax(-1)
            return bool(moved.any() or (right.isfinite() & ~found.isfinite()).any())
    raise ValueError("checknn: the model's output holds no scores to compare. Pass `changed`.")


class _Bench:
    """A copy of the model, and the means to run it again and again from the same state."""

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer | None,
        loss: Callable[..., Tensor] | None,
        batches: list[tuple[Any, Any]],
        rivals: Mapping[str, Rival] | None,
        seed: int,
    ) -> None:
        self._model, self._optimizer = _copy(model, optimizer)
        self._loss, self._batches, self._seed = loss, batches, seed
        self._monitor = _C.Monitor("log")
        self._monitor._mute()
        self._layers = {n: m for n, m in self._model.named_modules() if find_guard(m)}
        self._rivals = dict(rivals or {})
        self._alarms: set[str] = set()
        for layer in self._layers.values():
            vars(layer)["_checknn"].native.monitor = self._monitor
            if self._rivals and isinstance(layer, CheckedLayer):
                layer.register_forward_hook(self._ask_rivals)
        if loss is not None:
            unseal(self._model)
            self._optimizer = self._optimizer or torch.optim.SGD(self._model.parameters(), lr=0.01)
            watch(self._optimizer, self._model, self._monitor)
            self._optimizer_state = copy.deepcopy(self._optimizer.state_dict())
        tensors = (*self._model.parameters(), *self._model.buffers())
        self._saved = {tensor: tensor.detach().clone() for tensor in tensors}
        refresh(self._model)

        self._clean = []
        self.false_alarms = dict.fromkeys(["checknn", *self._rivals], 0)
        for batch in range(len(batches)):
            output, alarms = self._run(batch)
            self._clean.append(output)
            for name in alarms:
                self.false_alarms[name] += 1

    def _ask_rivals(self, layer: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        self._alarms.update(n for n, rival in self._rivals.items() if rival(layer, args, output))

    def _forward(self, batch: int) -> Any:
        torch.default_generator.manual_seed(self._seed)  # So that dropout is the same in every run.
        inputs = self._batches[batch][0]
        if isinstance(inputs, Mapping):
            return self._model(**{key: _own(value) for key, value in inputs.items()})
        return self._model(*map(_own, inputs if isinstance(inputs, tuple) else (inputs,)))

    def _run(self, batch: int, fault: Injection | None = None) -> tuple[Any, set[str]]:
        """Gives the output, and the detectors that raised an alarm. Leaves the model as it was."""
        self._alarms = set()
        faults_before = self._monitor.stats.faults
        with fault or contextlib.nullcontext(), torch.set_grad_enabled(self._loss is not None):
            output = self._forward(batch)
            if self._loss is not None and self._optimizer is not None:
                target = self._batches[batch][1]
                self._optimizer.zero_grad()
                (self._loss(output) if target is None else self._loss(output, target)).backward()
                self._optimizer.step()
        alarms = self._alarms | (
            {"checknn"} if self._monitor.stats.faults > faults_before else set()
        )
        with torch.no_grad():
            if self._loss is not None and self._optimizer is not None:
                output = self._forward(batch)
                self._optimizer.load_state_dict(copy.deepcopy(self._optimizer_state))
            moved = [tensor for tensor, saved in self._saved.items() if not tensor.equal(saved)]
            for tensor in moved:
                tensor.copy_(self._saved[tensor])
            if moved:
                refresh(self._model)
        return output, alarms

    def find_sites(self, stages: Sequence[str]) -> list[_Site]:
        """The layers and stages that a run passes through."""
        probes = {
            (name, stage): Injection(layer, stage, lambda _values: None)
            for name, layer in self._layers.items()
            for stage in stages
            if stage not in ("weights", "weight_grad", "update") or main_weight(layer)
        }
        with contextlib.ExitStack() as stack:
            for probe in probes.values():
                stack.enter_context(probe)
            self._run(0)
        return [site for site, probe in probes.items() if probe.fired]

    def draw(
        self,
        choices: list[tuple[Fault, list[_Site]]],
        changed: Callable[[Any, Any], bool],
        rng: random.Random,
    ) -> Trial:
        """One trial. A fault that changes no bit, such as a 1 stuck at 1, is drawn again."""
        for _ in range(_DRAWS_PER_TRIAL):
            fault, sites = rng.choice(choices)
            name, stage = rng.choice(sites)
            batch = rng.randrange(len(self._batches))
            layer = self._layers[name]
            previous = (
                self._saved[getattr(layer, main_weight(layer))] if stage == "update" else None
            )
            strike = _Strike(fault, previous, rng.random())
            output, alarms = self._run(batch, Injection(layer, stage, strike, fault.persistent))
            if strike.error is not None:
                return Trial(
                    layer=name or type(layer).__name__,
                    stage=stage,
                    fault=fault.name,
                    bit=strike.bit,
                    error=strike.error,
                    detected="checknn" in alarms,
                    changed=bool(changed(self._clean[batch], output)),
                    rivals={rival: rival in alarms for rival in self._rivals},
                )
        raise ValueError("checknn: these faults change nothing in this model. Choose larger ones.")


class _Strike:
    """One draw of a fault, which does the same each time that it is called."""

    def __init__(self, fault: Fault, previous: Tensor | None, seed: float) -> None:
        self._fault, self._previous, self._seed = fault, previous, seed
        self.bit: int | None = None
        self.error: float | None = None  # The largest change, as a share of the tensor's RMS.

    def __call__(self, tensor: Tensor) -> None:
        values = tensor.clone(memory_format=torch.contiguous_format)
        self.bit = self._fault.strike(values, self._previous, random.Random(self._seed))
        moved = (values != tensor) & ~(values.isnan() & tensor.isnan())
        if self.error is None and moved.any():
            largest = (values[moved].double() - tensor[moved].double()).abs().max()
            rms = torch.linalg.vector_norm(tensor, dtype=torch.float64) / tensor.numel() ** 0.5
            self.error = float((largest / rms).nan_to_num(torch.inf, torch.inf))
        tensor.copy_(values)


def _own(value: Any) -> Any:
    """A fault in a saved input must not reach the user's tensor."""
    return value.detach().clone() if isinstance(value, Tensor) else value


def _copy(model: nn.Module, optimizer: Optimizer | None) -> tuple[nn.Module, Optimizer | None]:
    # Pruning and weight_norm leave computed weights on their modules, which deepcopy refuses.
    computed = {
        id(value): value.detach().clone()
        for module in model.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy((model, optimizer), computed)
