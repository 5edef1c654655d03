"""Warns when a run ends far above its best `val_loss`."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras

_LARGE_RISE = 0.25  # above the best `val_loss`, as a share of it


class _Epoch(NamedTuple):
    val_loss: float
    loss: float
    number: int


class OverfittingCheck:
    """Follows the losses of each `fit`, and warns at most once."""

    def __init__(self) -> None:
        self._epochs: list[_Epoch] = []
        self._is_best_saved = False
        self._has_warned = False

    def begin_fit(self, savers: Sequence[keras.callbacks.Callback]) -> None:
        """Starts on a new `fit`, which has these `ModelCheckpoint`s and `EarlyStopping`s."""
        self._epochs = []
        self._is_best_saved = any(getattr(saver, "save_best_only", True) for saver in savers)

    def end_epoch(self, epoch: int, logs: dict[str, Any]) -> None:
        """Notes the epoch's losses, if it was validated."""
        if logs.get("loss") is not None and logs.get("val_loss") is not None:
            self._epochs.append(_Epoch(float(logs["val_loss"]), float(logs["loss"]), epoch + 1))

    def end_fit(self) -> None:
        """Warns if `val_loss` has risen while the training loss fell, and nothing saw to it."""
        if not self._epochs or self._is_best_saved or self._has_warned:
            return
        best = min(self._epochs)
        last = self._epochs[-1]
        has_risen = last.val_loss > best.val_loss + _LARGE_RISE * abs(best.val_loss)
        if has_risen and last.loss < best.loss:
            self._has_warned = True
            warnings.warn(
                f"The model has overfitted: `val_loss` was {best.val_loss:.4g} after epoch "
                f"{best.number}, and ends at {last.val_loss:.4g}. Train for fewer epochs, or add "
                "the callback "
                "`keras.callbacks.EarlyStopping(patience=3, restore_best_weights=True)`.",
                stacklevel=2,
            )
