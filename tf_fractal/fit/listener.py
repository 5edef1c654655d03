"""The base of this package's callbacks: what they may see of each step, and do about it."""

from typing import Any

import keras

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
    # Attributes that belong to a model or to one `fit`, and so stay out of a pickle.
    _unpickled: tuple[str, ...] = ()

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
        return {**vars(self), **dict.fromkeys(("_model", "_relay", *self._unpickled))}
