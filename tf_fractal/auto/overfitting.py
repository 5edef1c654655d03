"""Notices a run that ends far above its best `val_loss`."""

import warnings
from typing import Any

_RISE = 0.25  # above the best, as a share of that


def warn_if_overfitted(epochs: dict[int, dict[str, Any]]) -> bool:
    """Takes each epoch's logs, and says whether it warned."""
    losses = [(float(x["val_loss"]), float(x["loss"]), at + 1) for at, x in epochs.items()]
    (best, loss_then, epoch), (last, loss, _) = min(losses), losses[-1]
    if has_overfitted := last > best + _RISE * abs(best) and loss < loss_then:
        warnings.warn(
            f"The model has overfitted: `val_loss` was {best:.4g} after epoch {epoch}, and "
            f"ends at {last:.4g}. Train for fewer epochs, or add the callback "
            "`keras.callbacks.EarlyStopping(patience=3, restore_best_weights=True)`.",
            stacklevel=2,
        )
    return has_overfitted
