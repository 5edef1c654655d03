"""What `AutoFractal` asks of a controller, and what it gives one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import keras

from tf_fractal.auto.tuner import Decision
from tf_fractal.data.chunks import Chunks
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import PlannedRate, Step, StepBudget, StepData

State = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class FitContext:
    """What a controller needs to know of one `fit`.

    Attributes:
        model: The model.
        progress: How far the `fit` has come.
        given: Data to measure on in place of the training batches.
        min_curvature: A known lower bound on the curvature.
        batch_size: The most examples that a measurement holds at once.
        seed: Fixes the measurements.
        are_epochs_saved: Whether another callback may keep the weights of any epoch's end.
        report: Records a decision, and ignores None.
    """

    model: keras.Model
    progress: FitProgress
    given: Chunks | None
    min_curvature: float | None
    batch_size: int | None
    seed: int
    are_epochs_saved: bool
    report: Callable[[Decision | None], None]


class Controller:
    """Steers training in one mode. This base class does nothing, and serves until one is chosen.

    Attributes:
        sets_rate: Whether it owns the learning rate, so that no other callback may set it.
        has_started: Whether it has a state from which a run could resume.
    """

    sets_rate = False
    has_started = False

    @property
    def passes(self) -> float:
        """What its measurements have cost in this `fit`, in gradient passes."""
        return 0.0

    def before_step(self, batch: StepData | None) -> PlannedRate | None:
        """Returns the coming update's rate, or None to leave it to the optimizer."""

    def after_step(self, step: Step) -> None:
        """Receives what was measured of a step."""

    def get_state(self) -> State:
        """Returns its part of `AutoFractal.get_state()`."""
        return {}

    def step_budget(self) -> StepBudget:
        """Returns how many steps may run back to back."""
        return StepBudget(1)

    def last_settled(self) -> Checkpoint | None:
        """Returns weights to show in place of the present ones, if those may be overshooting."""

    def before_epoch(self) -> None:
        """Runs before `progress` moves on to a new epoch."""

    def after_last_step(self) -> None:
        """Runs when an epoch's steps are over, before other callbacks see the weights."""

    def before_validation(self) -> None:
        """Runs before Keras evaluates the model."""

    def end_fit(self) -> None:
        """Leaves the model with the weights that `fit` should end on."""

    def release(self) -> None:
        """Lets go of the training data."""
