"""Runs trial steps, which are undone afterwards, and turns the optimizers' rates down.

A trial is the model's real training step. So it needs no knowledge of that step, and it gives the
same loss on every worker.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import keras
from keras import ops
from keras.optimizers import Optimizer
from keras.optimizers.schedules import LearningRateSchedule

from tf_fractal.fit import optimizers
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import PlannedRate, Step, StepData
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.training_state import TrainingState
from tf_fractal.fit.variables import read, sync_state, write
from tf_fractal.keras_internals import attributes_of_type
from tf_fractal.schedules import schedule_of
from tf_fractal.schedules.scaled import ScaledSchedule, scaled
from tf_fractal.workers import strategy_of


class Trials:
    """Tries weights and learning rates on a model during its `fit`.

    Args:
        dispatcher: The dispatcher of that `fit`.
        on_step: Called for each trial step, so that their cost can be counted.
    """

    def __init__(self, dispatcher: Dispatcher, on_step: Callable[[], None] = lambda: None) -> None:
        self._dispatcher = dispatcher
        self._model = dispatcher.model
        self._on_step = on_step

    @property
    def counter(self) -> int:
        """The batches that the first optimizer in use has applied. Setting it shifts them all."""
        return int(read(optimizers.batch_counter(self._optimizers_in_use()[0])))

    @counter.setter
    def counter(self, value: int) -> None:
        shift = value - self.counter
        for variable in optimizers.counters_of(self._model):
            count = int(read(variable))
            if count:
                write(variable, max(0, count + shift))

    def base_rate(self, counter: int) -> float:
        """Returns the first optimizer's rate after `counter` batches, without a cycle's part."""
        optimizer = self._optimizers_in_use()[0]
        schedule = _schedule(optimizer)
        if schedule is None:
            return float(read(optimizer.learning_rate))
        dtype = optimizers.batch_counter(optimizer).dtype
        rate = float(schedule(ops.convert_to_tensor(counter, dtype)))
        cycles = schedule_of(optimizer)
        if cycles is None:
            return rate
        return rate / cycles.place(counter).multiplier

    def scale_rates(self, factor: float) -> None:
        """Multiplies the rates for good. A schedule is replaced, so the user's own stays intact."""
        for optimizer in self._optimizers_in_use():
            schedule = _schedule(optimizer)
            if schedule is None:
                write(optimizer.learning_rate, float(read(optimizer.learning_rate)) * factor)
            else:
                self._set_schedule(optimizer, scaled(schedule, factor))

    @contextlib.contextmanager
    def rates_on_trial(self) -> Iterator[Callable[[float], None]]:
        """Yields a function that sets a factor on the rates. Everything is undone afterwards."""
        schedules = {}
        variables = []
        for optimizer in self._optimizers_in_use():
            schedule = _schedule(optimizer)
            if schedule is None:
                variables.append(optimizer.learning_rate)
            else:
                schedules[optimizer] = schedule
        rates = Snapshot(variables)
        with strategy_of(self._model).scope():
            factor = keras.Variable(1.0, trainable=False)

        def set_factor(value: float) -> None:
            rates.holding([rate * value for rate in rates.values]).restore()
            factor.assign(value)
            if schedules and keras.backend.backend() == "jax":  # JAX compiles the factor in.
                self._dispatcher.retrace()

        try:
            with self.undone():
                for optimizer, schedule in schedules.items():
                    self._set_schedule(optimizer, ScaledSchedule(schedule, factor))
                yield set_factor
        finally:
            for optimizer, schedule in schedules.items():
                self._set_schedule(optimizer, schedule)

    def step(self, batch: StepData, planned: PlannedRate | None) -> Step:
        """Trains on a batch, and tells no listener. Call it within `undone`."""
        self._on_step()
        _, step = self._dispatcher.try_step(batch, planned)
        return step

    def score(self, weights: Snapshot | None, batches: int) -> list[float]:
        """Returns the losses of up to so many recent batches. This is a `Checkpoint`'s `score`."""
        count = min(batches, self._dispatcher.epoch_length or batches)
        return self.losses(self._dispatcher.recent.sample(count), weights)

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
        """Replaces the epoch's metrics by those of one batch, since empty ones would read as 0."""
        with self.undone(metrics=False):
            self._model.reset_metrics()
            logs, _ = self._dispatcher.try_step(batch, planned)
            self._dispatcher.logs = logs

    @contextlib.contextmanager
    def undone(self, metrics: bool = True) -> Iterator[None]:
        """Undoes all training within the block, and by default what it did to the metrics."""
        present = TrainingState(self._model, metrics)
        try:
            with _forked_random_state():
                yield
        finally:
            present.restore()

    def _optimizers_in_use(self) -> list[Optimizer]:
        """Returns the optimizers that have made a step, or all of them before the first step."""
        # A model that compiles itself with no optimizer gets one from Keras, and never uses it.
        holders = optimizers.rate_holders(sync_state(self._model))
        used = [optimizer for optimizer in holders if read(optimizers.batch_counter(optimizer))]
        return used or holders

    def _set_schedule(self, optimizer: Optimizer, schedule: LearningRateSchedule) -> None:
        optimizer.learning_rate = schedule
        self._dispatcher.retrace()


def require_recoverable(model: keras.Model, has_batches: bool = True) -> None:
    """Raises `ValueError` unless the model's steps can be undone and its rates lowered."""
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


def _forked_random_state() -> contextlib.AbstractContextManager[object]:
    """Returns a scope that restores PyTorch's global generator, which its dropout draws from."""
    if keras.backend.backend() != "torch":
        return contextlib.nullcontext()
    import torch

    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    return torch.random.fork_rng(gpus)


def _schedule(optimizer: Optimizer) -> LearningRateSchedule | None:
    """Returns the optimizer's schedule, of which `learning_rate` gives only the present value."""
    schedules = attributes_of_type(optimizer, LearningRateSchedule)
    return schedules[0] if schedules else None
