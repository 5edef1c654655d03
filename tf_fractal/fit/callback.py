"""The base of this package's callbacks: it joins each `fit`, and pickles as plain values."""

import inspect
from typing import Any

import keras

from tf_fractal import old_pickles
from tf_fractal.fit.dispatcher import Dispatcher, Listener, dispatcher_for
from tf_fractal.fit.snapshot import sync_state
from tf_fractal.keras_internals import calling_list

# They read no weights, or like `BackupAndRestore` they need the true ones.
_BLIND = (
    keras.callbacks.BackupAndRestore,
    keras.callbacks.CSVLogger,
    keras.callbacks.History,
    keras.callbacks.LearningRateScheduler,
    keras.callbacks.ProgbarLogger,
    keras.callbacks.ReduceLROnPlateau,
)


class ListeningCallback(keras.callbacks.Callback, Listener):
    """A subclass that overrides one of Keras's hooks here must call it too.

    As in any callback, reading `self.model` brings JAX's variables up to date, which takes time.
    """

    _dispatcher: Dispatcher | None = None
    _listener: Listener | None = None  # It hears of the steps in this callback's place.
    _is_watched = False  # Other callbacks may look at the weights when an epoch ends.
    _is_averaged = False  # Another callback swaps an average in and out, which hides an overshoot.

    @property
    def model(self) -> keras.Model:
        if self._dispatcher is not None and self._dispatcher.is_executing:
            return sync_state(self._dispatcher.model)
        return super().model

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        self._dispatcher = dispatcher_for(self.model)
        holder = calling_list(self)
        ordered = sorted(holder.callbacks, key=_turn)
        if ordered != holder.callbacks and getattr(self.model, "train_function", None):
            holder.callbacks = ordered  # The loop that is calling this goes on with the old list.
        self._is_watched = any(not isinstance(x, (ListeningCallback, *_BLIND)) for x in ordered)
        self._is_averaged = any(isinstance(x, keras.callbacks.SwapEMAWeights) for x in ordered)

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        self._hide_settled()

    def on_train_batch_begin(self, batch: int, logs: dict[str, Any] | None = None) -> None:
        if self._dispatcher is not None:
            self._dispatcher.begin_batch(self._listener or self, batch, self.params)

    def on_train_batch_end(self, batch: int, logs: dict[str, Any] | None = None) -> None:
        if self._dispatcher is not None:
            self._dispatcher.end_batch(logs)

    def on_test_begin(self, logs: dict[str, Any] | None = None) -> None:
        self._end_steps()
        self._show_settled()

    def on_test_end(self, logs: dict[str, Any] | None = None) -> None:
        self._hide_settled()

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        self._end_steps()
        if self._is_watched:
            self._show_settled()
        if logs is not None and self._dispatcher and self._dispatcher.step_size is not None:
            logs["step_size"] = self._dispatcher.step_size

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        """Call it last, so that the listener still hears what the others announce."""
        self._end_steps()
        self._show_settled()
        if self._dispatcher is not None:
            self._dispatcher.leave(self._listener or self)
            self._dispatcher = self._listener = None

    def _end_steps(self) -> None:
        if self._dispatcher is not None:
            self._dispatcher.after_last_step()

    def _show_settled(self) -> None:
        if self._dispatcher is not None and not self._is_averaged:
            self._dispatcher.show_settled()

    def _hide_settled(self) -> None:
        if self._dispatcher is not None:
            self._dispatcher.settled.hide()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds plain values: the arguments, kept under their own names, and the state."""
        ours, names = _own_class(self)
        attributes = {name: getattr(self, name) for name in names}
        if type(self) is not ours:  # The attributes that a user's subclass adds go along.
            known = {*vars(ours(**attributes)), *vars(ListeningCallback)}
            attributes |= {name: value for name, value in vars(self).items() if name not in known}
        return {"format": 2, "attributes": attributes, "state": self._state_to_pickle()}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "_model" in stored:
            stored = old_pickles.upgrade_pickle(stored)
        (ours, names), attributes = _own_class(self), dict(stored["attributes"])
        ours.__init__(self, **{name: attributes.pop(name) for name in names if name in attributes})
        for name, value in attributes.items():
            setattr(self, name, value)
        if stored["state"] is not None:
            self._set_unpickled_state(stored["state"])

    def _state_to_pickle(self) -> dict[str, Any] | None:
        return None

    def _set_unpickled_state(self, state: dict[str, Any]) -> None:
        raise NotImplementedError


def _turn(callback: keras.callbacks.Callback) -> int:
    """Ours come before those that read the weights and logs that ours provide."""
    if isinstance(callback, keras.callbacks.BackupAndRestore):
        return 0  # An exact resume needs the true weights.
    return 1 if isinstance(callback, ListeningCallback) else 2


def _own_class(callback: ListeningCallback) -> tuple[Any, list[str]]:
    """Returns this package's class behind a callback, and the names of its arguments."""
    ours = next(cls for cls in type(callback).__mro__ if cls.__module__.startswith("tf_fractal."))
    return ours, list(inspect.signature(ours).parameters)
