"""The fractal multiplier as a callback."""

import dataclasses
from typing import Any

from tf_fractal import checks
from tf_fractal.fit import optimizers
from tf_fractal.fit.callback import ListeningCallback
from tf_fractal.fit.records import Rate, StepData
from tf_fractal.fit.snapshot import read
from tf_fractal.steps.cycles import FractalOptions


class FractalMultiplier(ListeningCallback):
    """Multiplies an optimizer's plain rate by the fractal steps.

    Outside the training step the optimizer shows its base rate, so `ReduceLROnPlateau`,
    `LearningRateScheduler` and checkpoints work. The arguments are those of `FractalSchedule`;
    gradient accumulation is read from the optimizer.
    """

    sets_rate, needs_batches = True, False

    def __init__(
        self,
        *,
        min_curvature: float = 0.05,
        max_curvature: float = 1.0,
        cycle_length: int = 8,
        reverse: bool = False,
        max_cycle_length: int | None = None,
        slow_step_every: int | None = None,
        warmup_steps: int = 0,
        initial_step: int = 0,
    ) -> None:
        super().__init__()
        options = FractalOptions(
            min_curvature,
            max_curvature,
            cycle_length,
            reverse,
            max_cycle_length,
            slow_step_every,
            warmup_steps,
        )
        for name, value in dataclasses.asdict(options).items():
            setattr(self, name, value)
        self.initial_step = checks.integer("initial_step", initial_step, 0)
        self._cycles = options.cycles()
        self._batches: Any = None
        self._accumulation, self._first_epoch = 1, True

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        optimizers.require_settable_rate(self.model, "FractalMultiplier")
        super().on_train_begin(logs)
        optimizer = optimizers.inner_optimizer(self.model)
        self._batches = optimizers.batch_counter(optimizer)
        self._accumulation = optimizers.accumulation_steps(optimizer)
        self._first_epoch = True

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        if self._first_epoch and epoch > 0 and self._counter() == 0:
            optimizers.warn_of_restart(epoch, self.params)
        self._first_epoch = False

    def before_step(self, batch: StepData | None, index: int) -> Rate:
        return Rate(self._cycles.place(self._counter() // self._accumulation))

    def _counter(self) -> int:
        return int(read(self._batches)) + self.initial_step
