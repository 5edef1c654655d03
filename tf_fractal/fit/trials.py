"""Runs the model's real training step on the side, and turns the optimizers' rates down.

A trial needs no knowledge of the step, and gives the same loss on every worker.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import keras
from keras import ops
from keras.optimizers.schedules import LearningRateSchedule

from tf_fractal.fit import optimizers
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import PlannedRate, Step, StepData
from tf_fractal.fit.snapshot import Snapshot, TrainingState, read, sync_state, write
from tf_fractal.keras_internals import attributes_of_type
from tf_fractal.schedules import schedule_of
from tf_fractal.schedules.scaled import ScaledSchedule, scaled
from tf_fractal.workers import strategy_of


class Trials:
    """The rate and the counter that it speaks of are those of the first optimizer in use."""

    def __init__(self, dispatcher: Dispatcher, on_step: Callable[[], None] = lambda: None) -> None:
        """`on_step` is called for each step made, so that their cost can be counted."""
        self._dispatcher = dispatcher
        self._model = dispatcher.model
        self._on_step = on_step

    @property
    def counter(self) -> int:
        return int(read(optimizers.batch_counter(self._in_use()[0])))

    @counter.setter
    def counter(self, value: int) -> None:
        shift = value - self.counter
        for variable in optimizers.counters_of(self._model):
            if count := int(read(variable)):
                write(variable, max(0, count + shift))

    def base_rate(self, counter: int) -> float:
        """Returns the rate after `counter` batches, without a cycle's multiplier."""
        optimizer = self._in_use()[0]
        if (schedule := _schedule(optimizer)) is None:
            return float(read(optimizer.learning_rate))
        table, dtype = schedule_of(optimizer), optimizers.batch_counter(optimizer).dtype
        multiplier = 1.0 if table is None else table.place(counter).multiplier
        return float(schedule(ops.convert_to_tensor(counter, dtype))) / multiplier

    def scale_rates(self, factor: float) -> None:
        """The user's own schedule objects stay as they were."""
        for optimizer in self._in_use():
            if (schedule := _schedule(optimizer)) is None:
                write(optimizer.learning_rate, float(read(optimizer.learning_rate)) * factor)
            else:
                self._replace(optimizer, scaled(schedule, factor))

    @contextlib.contextmanager
    def rates_on_trial(self) -> Iterator[Callable[[float], None]]:
        """Gives a function that sets a factor on the rates. Everything is undone afterwards."""
        used = self._in_use()
        schedules = {each: _schedule(each) for each in used if _schedule(each) is not None}
        plain = Snapshot(each.learning_rate for each in used if each not in schedules)
        with strategy_of(self._model).scope():
            factor = keras.Variable(1.0, trainable=False)

        def set_factor(value: float) -> None:
            plain.holding([rate * value for rate in plain.values]).restore()
            factor.assign(value)
            if schedules and keras.backend.backend() == "jax":  # It compiles the factor in.
                self._dispatcher.retrace()

        try:
            with self.undone():
                for optimizer, schedule in schedules.items():
                    self._replace(optimizer, ScaledSchedule(schedule, factor))
                yield set_factor
        finally:
            for optimizer, schedule in schedules.items():
                self._replace(optimizer, schedule)

    def step(self, batch: StepData, planned: PlannedRate | None) -> Step:
        self._on_step()
        return self._dispatcher.try_step(batch, planned)[1]

    def score(self, weights: Snapshot | None, batches: int) -> list[float]:
        """Returns the losses of some recent batches, as a `Checkpoint` needs them."""
        dispatcher = self._dispatcher
        count = min(batches, dispatcher.epoch_length or batches)
        return self.losses(dispatcher.recent.sample(count), weights)

    def losses(self, batches: Sequence[StepData], weights: Snapshot | None = None) -> list[float]:
        """Returns each batch's loss on `weights`, or on the present ones. Nothing changes."""
        losses = []
        for batch in batches:
            with self.undone():
                if weights is not None:
                    weights.only(self._model.weights).restore()
                losses.append(self.step(batch, None).loss)
        return losses

    def restart_metrics(self, batch: StepData, planned: PlannedRate | None) -> None:
        """Drops the epoch's figures so far, and leaves one batch's, since none would read as 0."""
        with self.undone(metrics=False):
            self._model.reset_metrics()
            self._dispatcher.logs = self._dispatcher.try_step(batch, planned)[0]

    @contextlib.contextmanager
    def undone(self, metrics: bool = True) -> Iterator[None]:
        present = TrainingState(self._model, metrics)
        try:
            with _own_random_state():
                yield
        finally:
            present.restore()

    def _in_use(self) -> list[keras.optimizers.Optimizer]:
        """A model that compiles itself with no optimizer gets one from Keras, and never uses it."""
        holders = optimizers.rate_holders(sync_state(self._model))
        return [each for each in holders if read(optimizers.batch_counter(each))] or holders

    def _replace(self, optimizer: keras.optimizers.Optimizer, rate: LearningRateSchedule) -> None:
        optimizer.learning_rate = rate
        self._dispatcher.retrace()


def require_recoverable(model: keras.Model, has_batches: bool = True) -> None:
    if not has_batches or getattr(model, "train_function", None) is None:
        raise ValueError(
            '`on_divergence="recover"` undoes steps, so training must run through `fit` or '
            "`model.train_function`. Received a loop that does neither."
        )
    for optimizer in optimizers.rate_holders(model) or [optimizers.inner_optimizer(model)]:
        if _schedule(optimizer) is None and not isinstance(optimizer.learning_rate, keras.Variable):
            raise ValueError(
                '`on_divergence="recover"` lowers the rate, so the optimizer\'s `learning_rate` '
                "must be a number or a LearningRateSchedule. Received a function."
            )


def _own_random_state() -> contextlib.AbstractContextManager[object]:
    """A PyTorch module's dropout draws from the global generator."""
    if keras.backend.backend() != "torch":
        return contextlib.nullcontext()
    import torch

    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    return torch.random.fork_rng(gpus)


def _schedule(optimizer: keras.optimizers.Optimizer) -> LearningRateSchedule | None:
    return next(iter(attributes_of_type(optimizer, LearningRateSchedule)), None)
