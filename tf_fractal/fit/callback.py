"""The base class of this package's callbacks."""

import inspect
from typing import Any

import keras

from tf_fractal import old_pickles
from tf_fractal.fit.dispatcher import Dispatcher, dispatcher_for
from tf_fractal.fit.listener import Listener
from tf_fractal.fit.records import Logs
from tf_fractal.fit.variables import sync_state
from tf_fractal.keras_internals import calling_list

_PICKLE_FORMAT = 2
# These read no weights or, like `BackupAndRestore`, need the true ones.
_NEED_NO_SETTLED_WEIGHTS = (
    keras.callbacks.BackupAndRestore,
    keras.callbacks.CSVLogger,
    keras.callbacks.History,
    keras.callbacks.LearningRateScheduler,
    keras.callbacks.ProgbarLogger,
    keras.callbacks.ReduceLROnPlateau,
)


class ListeningCallback(keras.callbacks.Callback, Listener):
    """A Keras callback that hears of every training step, and pickles as plain values.

    It connects Keras's hooks to the model's dispatcher. A subclass that overrides one of those
    hooks must call it too.
    """

    _dispatcher: Dispatcher | None = None
    _listener: Listener | None = None  # If set, it hears of the steps in this callback's place.
    _fit_callbacks: Any = ()  # the list that `fit` calls
    _others_read_weights = False
    _others_swap_average = False  # An average hides an overshoot already.

    @property
    def model(self) -> keras.Model:
        """The model. As in any callback, reading this brings JAX's variables up to date."""
        if self._dispatcher is not None and self._dispatcher.is_executing:
            return sync_state(self._dispatcher.model)
        return super().model

    def on_train_begin(self, logs: Logs | None = None) -> None:
        """Joins the model's dispatcher, and moves ahead of the callbacks that read its results."""
        self._dispatcher = dispatcher_for(self.model)
        caller = calling_list(self)
        callbacks = sorted(caller.callbacks, key=_calling_order)
        if callbacks != caller.callbacks and getattr(self.model, "train_function", None):
            caller.callbacks = callbacks  # The loop that is calling this goes on with the old list.
        self._fit_callbacks = caller.callbacks
        self._others_read_weights = any(map(_may_read_weights, callbacks))
        self._others_swap_average = any(
            isinstance(callback, keras.callbacks.SwapEMAWeights) for callback in callbacks
        )

    def on_epoch_begin(self, epoch: int, logs: Logs | None = None) -> None:
        """Puts the true weights back."""
        self._hide_settled()

    def on_train_batch_begin(self, batch: int, logs: Logs | None = None) -> None:
        """Signs up for the coming execution."""
        if self._dispatcher is not None:
            self._dispatcher.begin_batch(self._listener or self, batch, self.params)

    def on_train_batch_end(self, batch: int, logs: Logs | None = None) -> None:
        """Ends the step, in a loop that bypasses `train_function`."""
        if self._dispatcher is not None:
            self._dispatcher.end_batch(logs)

    def on_test_begin(self, logs: Logs | None = None) -> None:
        """Lets validation see settled weights."""
        self._end_steps()
        self._show_settled()

    def on_test_end(self, logs: Logs | None = None) -> None:
        """Puts the true weights back."""
        self._hide_settled()

    def on_epoch_end(self, epoch: int, logs: Logs | None = None) -> None:
        """Lets other callbacks see settled weights, and adds `step_size` to the logs."""
        self._end_steps()
        if self._others_read_weights:
            self._show_settled()
        if logs is not None and self._dispatcher and self._dispatcher.step_size is not None:
            logs["step_size"] = self._dispatcher.step_size

    def on_train_end(self, logs: Logs | None = None) -> None:
        """Leaves settled weights in the model, and leaves the dispatcher."""
        self._end_steps()
        self._show_settled()
        self._fit_callbacks = ()
        if self._dispatcher is not None:
            self._dispatcher.leave(self._listener or self)
            self._dispatcher = None
            self._listener = None

    def _end_steps(self) -> None:
        if self._dispatcher is not None:
            self._dispatcher.after_last_step()

    def _show_settled(self) -> None:
        if self._dispatcher is not None and not self._others_swap_average:
            self._dispatcher.show_settled()

    def _hide_settled(self) -> None:
        if self._dispatcher is not None:
            self._dispatcher.settled.hide()

    def __getstate__(self) -> dict[str, Any]:
        """Returns plain values: the constructor's arguments and the state."""
        own_class = _own_class(self)
        attributes = {name: getattr(self, name) for name in _argument_names(own_class)}
        if type(self) is not own_class:  # The attributes that a user's subclass adds go along.
            ours = {*vars(own_class(**attributes)), *vars(ListeningCallback)}
            attributes |= {name: value for name, value in vars(self).items() if name not in ours}
        state = self._state_to_pickle()
        return {"format": _PICKLE_FORMAT, "attributes": attributes, "state": state}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Builds the callback again from what any release's `__getstate__` returned."""
        stored = old_pickles.upgrade(stored)
        own_class = _own_class(self)
        attributes = dict(stored["attributes"])
        names = [name for name in _argument_names(own_class) if name in attributes]
        arguments = {name: attributes.pop(name) for name in names}
        own_class.__init__(self, **arguments)
        for name, value in attributes.items():
            setattr(self, name, value)
        if stored["state"] is not None:
            self._set_unpickled_state(stored["state"])

    def _state_to_pickle(self) -> dict[str, Any] | None:
        """Returns what a pickle must hold beside the arguments, as arrays and plain values."""
        return None

    def _set_unpickled_state(self, state: dict[str, Any]) -> None:
        """Takes back what `_state_to_pickle` returned."""
        raise NotImplementedError


def _calling_order(callback: keras.callbacks.Callback) -> int:
    """Returns a sort key that puts our callbacks before those that read the weights or the logs."""
    if isinstance(callback, keras.callbacks.BackupAndRestore):
        return 0  # An exact resume needs the true weights.
    if isinstance(callback, ListeningCallback):
        return 1
    return 2


def _may_read_weights(callback: keras.callbacks.Callback) -> bool:
    return not isinstance(callback, (ListeningCallback, *_NEED_NO_SETTLED_WEIGHTS))


def _own_class(callback: ListeningCallback) -> Any:
    """Returns this package's class behind a callback, which may be of a user's subclass."""
    return next(cls for cls in type(callback).__mro__ if cls.__module__.startswith("tf_fractal."))


def _argument_names(cls: type) -> list[str]:
    return list(inspect.signature(cls).parameters)
