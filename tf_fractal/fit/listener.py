"""The base of this package's callbacks: what they may see of each step, and do about it."""

import inspect
from typing import Any

import keras

from tf_fractal import _released
from tf_fractal.fit import relay
from tf_fractal.fit.records import Batch, Keep, Rate, Step


class Listener(keras.callbacks.Callback):
    """Gets every batch's step, also within an execution of several.

    The listener that sets the rate is called first. A subclass that overrides one of Keras's hooks
    here must call it too. Reading `self.model` is what makes JAX hand over a step's state.
    """

    sets_rate = False
    needs_batches = True  # False if `before_step` is a pure function of the optimizer's counter
    _relay: relay.Relay | None = None

    @property
    def keeps(self) -> Keep:
        return Keep.NOTHING

    @property
    def is_listening(self) -> bool:
        return self._relay is not None

    def prepare(self, batch: Batch, index: int) -> None:
        """Sees a `fit`'s first batch before the step is traced. The model may not be built."""

    def before_step(self, batch: Batch | None, index: int) -> Rate | None:
        """Sees the epoch's batch number `index`, or None with no tap. It may return the rate."""

    def discards(self, step: Step) -> bool:
        """True undoes the step, and no listener hears of it. It needs `Keep.EVERYTHING`."""
        return False

    def after_step(self, step: Step) -> None:
        pass

    def pause(self) -> None:
        """An epoch's steps are over; as a rule, no other callback has seen the weights yet."""

    def hear(self, note: str) -> None:
        """Gets what a listener on the same `fit` has announced."""

    def announce(self, note: str) -> None:
        if self._relay is not None:
            self._relay.announce(note)

    def retrace(self) -> None:
        """Makes the next step take up a new schedule, which a traced step cannot see."""
        if self._relay is not None:
            self._relay.retrace()

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        self._relay = relay.attach(self.model)

    def on_train_batch_begin(self, batch: int, logs: dict[str, Any] | None = None) -> None:
        if self._relay is not None and self.model is not None:
            self._relay.begin_batch(self, batch)

    def on_train_batch_end(self, batch: int, logs: dict[str, Any] | None = None) -> None:
        if self._relay is not None and self._relay.awaits_end and self.model is not None:
            self._relay.end_batch(logs)

    def on_test_begin(self, logs: dict[str, Any] | None = None) -> None:
        self._pause_all()

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        self._pause_all()

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        """Call it last, so that the listener still hears what the others announce."""
        if (ending := self._relay) is not None:
            self._pause_all()
            self._relay = None
            ending.end_fit()

    def _pause_all(self) -> None:
        if self._relay is not None and self.model is not None:
            self._relay.pause()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds plain values: the arguments, kept under their own names, and the state."""
        ours, names = _own_class(self)
        attributes = {name: getattr(self, name) for name in names}
        if type(self) is not ours:  # The attributes that a user's subclass adds go along.
            known = {*vars(ours(**attributes)), "_relay"}
            attributes |= {name: value for name, value in vars(self).items() if name not in known}
        return {"format": 2, "attributes": attributes, "state": self._state_to_pickle()}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "_model" in stored:
            stored = _released.upgrade_pickle(stored)
        (ours, names), attributes = _own_class(self), dict(stored["attributes"])
        ours.__init__(self, **{name: attributes.pop(name) for name in names if name in attributes})
        vars(self).update(attributes)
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
