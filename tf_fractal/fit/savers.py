"""Keeps Keras's saving callbacks from replacing or deleting a good file at a bad moment.

Keras has no hook by which one callback can veto another's save. So this changes the public
settings of `BackupAndRestore` and `ModelCheckpoint` for a while, and then puts them back.
"""

import sys
from typing import Any

import keras
from keras.callbacks import BackupAndRestore, ModelCheckpoint

_NEVER = sys.maxsize  # as a `save_freq`


class Savers(keras.callbacks.Callback):
    """Pauses the saving callbacks of one `fit`.

    Args:
        callbacks: The list of callbacks that `fit` calls.
    """

    def __init__(self, callbacks: list[keras.callbacks.Callback]) -> None:
        super().__init__()
        self._callbacks = callbacks
        self._changes: list[tuple[keras.callbacks.Callback, str, Any]] = []
        self._is_stopping = False

    def hold_backups(self, hold: bool) -> None:
        """Pauses backups while a fault is suspected, or lets them go on."""
        is_held = bool(self._changes)
        if self._is_stopping or hold == is_held:
            return
        if hold:
            self._change(BackupAndRestore, "save_freq", _NEVER)
        else:
            self.release()

    def before_stop(self, weights_are_healthy: bool) -> None:
        """Protects the files from a stop, which Keras's callbacks take for a normal finish.

        They would save once more, and then delete the backup.
        """
        self._is_stopping = True
        self._change(BackupAndRestore, "save_freq", _NEVER)
        self._change(BackupAndRestore, "delete_checkpoint", False)
        if not weights_are_healthy:
            self._change(ModelCheckpoint, "save_freq", _NEVER)
        if self._changes and self not in self._callbacks:
            self._callbacks.append(self)  # Last in the list, it undoes the changes after they end.

    def after_fit(self) -> None:
        """Puts the settings back, unless a stop needs them until the savers have ended."""
        if not self._is_stopping:
            self.release()

    def release(self) -> None:
        """Puts the settings back."""
        while self._changes:
            callback, name, value = self._changes.pop()
            setattr(callback, name, value)

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        """Puts the settings back after a stop, and leaves `fit`'s list."""
        self.release()
        self._callbacks.remove(self)

    def _change(self, kind: type, name: str, value: Any) -> None:
        for callback in self._callbacks:
            if isinstance(callback, kind):
                self._changes.append((callback, name, getattr(callback, name)))
                setattr(callback, name, value)
