"""The base of this package's callbacks: what they may see of each step, and do about it."""

import inspect
from typing import Any

import keras

from tf_fractal import _released
from tf_fractal.fit.dispatcher import Dispatcher, dispatcher_for
from tf_fractal.fit.records import Keep, Leeway, Rate, Step, StepData
from tf_fractal.fit.snapshot import up_to_date


class Listener(keras.callbacks.Callback):
    """Hears of every batch's step, also within an execution of several.

    The listener that sets the rate is called first. A subclass that overrides one of Keras's hooks
    here must call it too. As in any callback, reading `self.model` brings JAX's variables up to
    date, which takes time.
    """

    sets_rate = False
    needs_batches = True  # False if `before_step` is a pure function of the optimizer's counter
    _dispatcher: Dispatcher | None = None

    @property
    def model(self) -> keras.Model:
        if self._dispatcher is not None and self._dispatcher.is_executing:
            return up_to_date(self._dispatcher.model)
        return super().model

    @property
    def keeps(self) -> Keep:
        return Keep.NOTHING

    def before_step(self, batch: StepData | None, index: int) -> Rate | None:
        """Sees the first batch of a run, or None in a custom loop. It may return the rate."""

    def leeway(self) -> Leeway:
        """Limits the coming run. `after_step` hears of its steps once they are all made."""
        return Leeway(1) if self.sets_rate else Leeway()

    def discards(self, step: Step) -> bool:
        """True undoes a run's last step, and no listener hears of it. Keep everything for it."""
        return False

    def after_step(self, step: Step) -> None:
        pass

    def pause(self) -> None:
        """An epoch's steps are over; as a rule, no other callback has seen the weights yet."""

    def hear(self, note: str) -> None:
        """Gets what a listener on the same `fit` has announced."""

    def announce(self, note: str) -> None:
        if self._dispatcher is not None:
            self._dispatcher.announce(note)

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        self._dispatcher = dispatcher_for(self.model)

    def on_train_batch_begin(self, batch: int, logs: dict[str, Any] | None = None) -> None:
        if self._dispatcher is not None:
            self._dispatcher.begin_batch(self, batch)

    def on_train_batch_end(self, batch: int, logs: dict[str, Any] | None = None) -> None:
        if self._dispatcher is not None:
            self._dispatcher.end_batch(logs)

    def on_test_begin(self, logs: dict[str, Any] | None = None) -> None:
        self._pause_all()

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        self._pause_all()

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        """Call it last, so that the listener still hears what the others announce."""
        if (dispatcher := self._dispatcher) is not None:
            dispatcher.pause()
            dispatcher.leave(self)
            self._dispatcher = None

    def _pause_all(self) -> None:
        if self._dispatcher is not None:
            self._dispatcher.pause()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds plain values: the arguments, kept under their own names, and the state."""
        ours, names = _own_class(self)
        attributes = {name: getattr(self, name) for name in names}
        if type(self) is not ours:  # The attributes that a user's subclass adds go along.
            known = {*vars(ours(**attributes)), "_dispatcher"}
            attributes |= {name: value for name, value in vars(self).items() if name not in known}
        return {"format": 2, "attributes": attributes, "state": self._state_to_pickle()}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "_model" in stored:
            stored = _released.upgrade_pickle(stored)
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


def _own_class(listener: Listener) -> tuple[Any, list[str]]:
    """Returns this package's class behind a listener, and the names of its arguments."""
    ours = next(cls for cls in type(listener).__mro__ if cls.__module__.startswith("tf_fractal."))
    return ours, list(inspect.signature(ours).parameters)
