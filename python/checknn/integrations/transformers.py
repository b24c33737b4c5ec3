"""A callback for Hugging Face's ``Trainer``."""

import logging
from typing import Any

from .._C import Monitor
from .._models.protect import protect
from ._shared import REFUSAL, counters_of, is_tainted, needs, unrepaired

with needs("transformers"):
    from transformers import TrainerCallback

__all__ = ["CheckingCallback"]


class CheckingCallback(TrainerCallback):  # type: ignore[misc]
    """Protects the trainer's model and optimizer, and adds the counters to its logs.

    After a fault that was not repaired, the trainer saves no more checkpoints.

    Args:
        options: The keywords of :func:`checknn.protect`.
    """

    def __init__(self, **options: Any) -> None:
        self.monitor: Monitor | None = None
        """From the start of training."""
        self._options, self._earlier = options, 0

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self.monitor = protect(parts["model"], parts["optimizer"], **self._options)
        self._earlier = unrepaired(self.monitor)

    def on_log(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if self.monitor is not None:
            for logs in (parts["logs"], *state.log_history[-1:]):
                logs.update(counters_of(self.monitor))

    def _refuses(self, model: Any) -> bool:
        return self.monitor is not None and is_tainted(model, self.monitor, self._earlier)

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if control.should_save and self._refuses(parts["model"]):
            control.should_save = False
            logging.getLogger("checknn").warning(REFUSAL)

    on_epoch_end = on_step_end

    def on_evaluate(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        # The best model is saved straight after this, and no callback is asked.
        if args.save_strategy == "best" and self._refuses(parts["model"]):
            raise RuntimeError(REFUSAL)
        self.on_step_end(args, state, control, **parts)
