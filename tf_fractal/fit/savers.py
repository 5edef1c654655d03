"""Keeps Keras's own saving callbacks from replacing or deleting a good file in a bad moment."""

import sys
from typing import Any

import keras

from tf_fractal.keras_internals import calling_list

Backup, Checkpoint = keras.callbacks.BackupAndRestore, keras.callbacks.ModelCheckpoint


class Savers(keras.callbacks.Callback):
    """Changes their public settings for a while, and puts them back after they have all ended."""

    def __init__(self, beside: keras.callbacks.Callback) -> None:
        """Make it within a hook of `beside`."""
        super().__init__()
        self._list = calling_list(beside).callbacks
        self._backups = [other for other in self._list if isinstance(other, Backup)]
        self._checkpoints = [other for other in self._list if isinstance(other, Checkpoint)]
        self._changed: list[tuple[keras.callbacks.Callback, str, Any]] = []
        self._stopping = False

    def hold_backups(self, hold: bool) -> None:
        if self._stopping or hold == bool(self._changed):
            return
        if hold:
            self._change(self._backups, "save_freq", sys.maxsize)
        else:
            self.release()

    def before_stop(self, weights_are_sound: bool) -> None:
        """A stop looks like a normal finish: they would save once more, then delete the backup."""
        self._stopping = True
        self._change(self._backups, "save_freq", sys.maxsize)
        self._change(self._backups, "delete_checkpoint", False)
        if not weights_are_sound:
            self._change(self._checkpoints, "save_freq", sys.maxsize)
        if self._changed and self not in self._list:
            self._list.append(self)

    def after_fit(self) -> None:
        if not self._stopping:
            self.release()

    def release(self) -> None:
        while self._changed:
            setattr(*self._changed.pop())

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        self.release()
        self._list.remove(self)

    def _change(self, callbacks: list[Any], name: str, value: Any) -> None:
        for callback in callbacks:
            self._changed.append((callback, name, getattr(callback, name)))
            setattr(callback, name, value)
