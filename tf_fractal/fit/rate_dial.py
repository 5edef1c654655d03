"""Turns an optimizer's rate down during `fit`, be it a number or a schedule."""

import contextlib
from collections.abc import Callable, Iterator

import keras
import tensorflow as tf
from keras.optimizers.schedules import LearningRateSchedule

from tf_fractal.fit.optimizers import inner_optimizer
from tf_fractal.fit.relay import relay_of
from tf_fractal.fit.variables import read, write
from tf_fractal.schedules import schedule_of
from tf_fractal.schedules.scaled import ScaledSchedule, scaled


def require_lowerable(model: keras.Model) -> None:
    dial = RateDial(model)
    if not dial.is_plain and dial.schedule is None:
        raise ValueError(
            '`on_divergence="recover"` lowers the rate, so the optimizer\'s `learning_rate` '
            "must be a number or a LearningRateSchedule. Received a function."
        )


class RateDial:
    def __init__(self, model: keras.Model) -> None:
        self._model, self._optimizer = model, inner_optimizer(model)
        self._table = schedule_of(self._optimizer)
        self.is_plain = isinstance(self._optimizer.learning_rate, keras.Variable)

    @property
    def schedule(self) -> LearningRateSchedule | None:
        """Keras has no accessor for it, and a custom schedule need not have a config."""
        held = vars(self._optimizer).values()
        return next((value for value in held if isinstance(value, LearningRateSchedule)), None)

    def base_rate(self, counter: int) -> float:
        """Returns the rate after `counter` batches, without a cycle's multiplier."""
        if (schedule := self.schedule) is None:
            return float(read(self._optimizer.learning_rate))
        multiplier = 1.0 if self._table is None else self._table.place(counter).multiplier
        return float(schedule(tf.constant(counter, tf.int64))) / multiplier

    def scale(self, factor: float) -> None:
        """The user's own schedule object stays as it was."""
        if self.is_plain:
            write(self._optimizer.learning_rate, self.base_rate(0) * factor)
        else:
            self._replace(scaled(self.schedule, factor))

    @contextlib.contextmanager
    def on_trial(self) -> Iterator[Callable[[float], None]]:
        """Gives a function that sets a factor on the rate, with no new trace each time."""
        if (schedule := self.schedule) is None:
            variable, rate = self._optimizer.learning_rate, self.base_rate(0)
            try:
                yield lambda factor: write(variable, rate * factor)
            finally:
                write(variable, rate)
            return
        with self._model.distribute_strategy.scope():
            factor = tf.Variable(1.0, trainable=False)
        self._replace(ScaledSchedule(schedule, factor))
        try:
            yield factor.assign
        finally:
            self._replace(schedule)

    def _replace(self, schedule: LearningRateSchedule) -> None:
        self._optimizer.learning_rate = schedule
        relay_of(self._model).retrace()
