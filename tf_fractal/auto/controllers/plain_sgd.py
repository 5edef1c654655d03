"""`AutoFractal` under plain SGD: connects the tuner to a model and its data."""

import math

import keras

from tf_fractal.auto import bad_data
from tf_fractal.auto.conditioning import check_conditioning
from tf_fractal.auto.controllers.base import State
from tf_fractal.auto.controllers.measuring import MeasuringController
from tf_fractal.auto.objective import ModelObjective
from tf_fractal.auto.tuner import PRECISION, Decision, LossNotFiniteError, Tuner, as_multiplier
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.records import PlannedRate, Step, StepData, Update
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.steps.cycles import Place

_CHECK_SPACING = 2  # updates between two checks, for each batch in the sample
_CONDITIONING_AFTER = 16  # updates
_OBJECTIVE_KEY = "landscape"  # Stored states have this name.
# `guarded` tells the monitor that this controller deals with the bad loss itself.
_ZERO_RATE = PlannedRate(Place(0, 1, 0.0, 0.0, 1.0), base=0.0, guarded=True)


class PlainSGDController(MeasuringController):
    """Gives each update the rate that a `Tuner` chooses.

    The tuner checks the loss after each cycle. It *accepts* the weights if they are no worse, and
    otherwise goes back to those that it last accepted.

    Args:
        model: A built model, compiled with plain SGD.
        seed: Fixes the measurements.
        min_curvature: A known lower bound on the curvature.
    """

    sets_rate = True

    def __init__(self, model: keras.Model, seed: int, min_curvature: float | None) -> None:
        super().__init__()
        self._objective = ModelObjective(model, seed)
        self._tuner = Tuner(self._objective, min_curvature, PRECISION[self._objective.dtype])
        self._updates = 0
        self._has_checked_conditioning = False
        self._had_mini_batches = False
        # The measured loss over an update's loss. It is 1 unless the loss is a sum over examples.
        self._rate_factor: float | None = None
        self._bad_start: tuple[LossNotFiniteError, Snapshot] | None = None

    def before_step(self, batch: StepData | None) -> PlannedRate | None:
        """Returns the coming update's rate, or zero if the very first loss is not finite."""
        self._bad_start = None
        try:
            return super().before_step(batch)
        except LossNotFiniteError as error:
            if self._is_running or self._data.given is not None:
                raise
            # A recovering monitor may yet skip this batch. If none does, `after_step` raises.
            self._bad_start = (error, Snapshot(self._context.model.weights))
            return _ZERO_RATE

    def after_step(self, step: Step) -> None:
        """Judges the update. If the first loss was not finite, it raises `ValueError`."""
        if self._bad_start is not None:
            error, weights = self._bad_start
            self._bad_start = None
            weights.restore()
            raise ValueError(f"{error} {bad_data.explain(step)}")
        super().after_step(step)

    def last_settled(self) -> Checkpoint | None:
        """Returns the accepted weights, if the present ones may be overshooting."""
        if self._is_running and self._tuner.may_overshoot:
            return self._objective.checkpoint
        return None

    def release(self) -> None:
        """Lets go of the training data."""
        super().release()
        self._objective.release()

    def get_state(self) -> State:
        """Returns the tuner's state, the accepted weights and the sample of batches."""
        return {
            "tuner": self._tuner.get_state(),
            _OBJECTIVE_KEY: self._objective.get_state(),
            "rate_factor": self._rate_factor,
            "batch_size": self._data.batch_size,
            "batches": self._data.sample.get_state() if self._data.given is None else {},
        }

    def _start(self, saved: State | None, were_weights_set: bool) -> None:
        if saved is not None:
            self._data.resume(saved.get("batch_size"))
        self._objective.use(self._data)
        self._rate_factor = None
        if saved is not None:
            has_same_data = self._data.given is not None or bool(saved.get("batches"))
            self._objective.set_state(saved[_OBJECTIVE_KEY], has_same_data)
            self._tuner.set_state(saved["tuner"])
            self._rate_factor = saved["rate_factor"]
        elif were_weights_set or not self.has_started:
            self._tuner.start()
        else:
            self._tuner.begin_next_run()

    def _adopt_weights(self) -> None:
        loss = self._objective.loss()
        if math.isfinite(loss):
            self._objective.keep()
            self._tuner.rebase(loss)

    def _plan(self, remaining: float) -> PlannedRate:
        tuner = self._tuner
        self._follow_batch_noise()
        if tuner.is_near_check:
            self._follow_sample()
        place, max_curvature = as_multiplier(tuner.next_place(remaining))
        if self._rate_factor is None and self._data.update_size:
            self._rate_factor = self._loss_factor(self._data.update_size)
        base = (self._rate_factor or 1.0) / max_curvature
        if self._objective.summed_over is None:
            # Under a mean loss, each example of a short batch would count for more, and overshoot.
            base *= self._data.batch_share
        return PlannedRate(place, base, guarded=not tuner.stuck, undo=self._objective.go_back)

    def _observe(self, update: Update, remaining: float) -> Decision | None:
        self._updates += 1
        is_check_due = self._updates >= _CONDITIONING_AFTER or remaining < 1
        if is_check_due and not self._has_checked_conditioning:
            self._has_checked_conditioning = True
            total = self._updates + remaining
            check_conditioning(self._context.model, self._data, total, self._tuner.exact)
        examples = update.batch_size or self._data.update_size
        if not examples:
            return self._tuner.observe(update.loss, None)
        self._objective.trained_on(examples)
        factor = self._loss_factor(examples)
        self._rate_factor = self._rate_factor or factor
        return self._tuner.observe(update.loss * factor, examples)

    def _finish(self) -> Decision | None:
        self._follow_sample()
        return self._tuner.finish()

    def _follow_batch_noise(self) -> None:
        """Tells the tuner whether the gradients are noisy, once the batches have shown it."""
        sample = self._data.sample
        if sample.varies is None:
            return
        if sample.varies:
            self._tuner.expect_noise(self._data.batch_size)
            self._tuner.check_updates = _CHECK_SPACING * sample.batches
        elif self._had_mini_batches:  # That was in the last `fit`.
            self._tuner.start()
        self._had_mini_batches = sample.varies

    def _follow_sample(self) -> None:
        """Scores the accepted weights again, if the sample of batches has changed."""
        loss = self._objective.kept_loss_on_new_data()
        if loss is not None and math.isfinite(loss):
            self._tuner.rebase(loss)

    def _loss_factor(self, examples: float) -> float:
        """Returns what brings a loss that is summed over `examples` to the measurements' scale."""
        summed_over = self._objective.summed_over
        if summed_over is None:
            return 1.0
        return summed_over * self._data.accumulation / examples
