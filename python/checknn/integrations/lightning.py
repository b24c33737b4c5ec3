"""A callback for Lightning's ``Trainer``."""

from typing import Any

from .._C import Monitor
from .._models.checking import checking
from .._models.protect import protect
from ._shared import REFUSAL, counters_of, is_tainted, needs, unrepaired

with needs("lightning"):
    from lightning.pytorch import Callback, LightningModule, Trainer

__all__ = ["CheckingCallback"]


class CheckingCallback(Callback):
    """Protects the module and its optimizers, checks each training step, and logs the counters.

    After a fault that was not repaired, saving a checkpoint raises and writes nothing.

    Args:
        options: The keywords of :func:`checknn.protect`.
    """

    def __init__(self, **options: Any) -> None:
        self.monitor: Monitor | None = None
        """From the start of training."""
        self._options, self._earlier = options, 0
        self._block: checking | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.monitor = protect(pl_module, **self._options)
        self._earlier = unrepaired(self.monitor)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for optimizer in trainer.optimizers:
            protect(pl_module, optimizer, **self._options)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        # `training_step` is no call of the module, so its loss needs a block.
        if self._options.get("level", "operators") == "operators":
            self._block = checking(monitor=self.monitor)
            self._block.__enter__()

    def _end_block(self) -> None:
        if self._block is not None:
            self._block.__exit__()
            self._block = None

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._end_block()
        if self.monitor is not None:
            pl_module.log_dict(counters_of(self.monitor), batch_size=1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._end_block()  # A batch that ends the epoch early has no end of its own.

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._end_block()

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self.monitor is not None and is_tainted(pl_module, self.monitor, self._earlier):
            raise RuntimeError(REFUSAL)
