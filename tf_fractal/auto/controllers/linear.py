"""A linear model on a full batch: Chebyshev cycles, with the preconditioner fixed for each.

The optimizer holds still and notes the gradient. The step is made here, in float64.
"""

import dataclasses
import math
import warnings
from typing import Any

import keras
import numpy as np

from tf_fractal.auto import newton
from tf_fractal.auto.linear_layer import NotRowByRowError, linear_layer, penalty_curvature, row_reader
from tf_fractal.auto.measured_data import GRADIENT, LOSS, PRODUCT, Source
from tf_fractal.auto.planners import WhitenedPlanner
from tf_fractal.auto.tuner import PRECISION, Decision, Standing, as_multiplier
from tf_fractal.data.chunks import Chunks
from tf_fractal.evaluation.objective import Objective
from tf_fractal.fit import optimizers
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.records import PlannedRate, Update
from tf_fractal.fit.snapshot import Snapshot, read
from tf_fractal.lazy import IS_TENSORFLOW
from tf_fractal.optimizer import PreconditionedSGD
from tf_fractal.steps.cycles import Place
from tf_fractal.steps.lanczos import largest_eigenpair
from tf_fractal.steps.plans import Plan
from tf_fractal.threads import one_blas_thread

_MARGIN, _TOLERANCE, _PRODUCTS = 1.1, 0.05, (4, 12)
_STALE_FALL = 0.2  # in the loss, after which factors that cost Hessian products are made again
_RESOLVED = 20.0  # roundings of the loss by which it must fall to show the curvature
_NONLINEAR = "clipnorm clipvalue global_clipnorm weight_decay use_ema gradient_accumulation_steps"


def may_cycle(model: keras.Model) -> bool:
    """Cycles need a step that is linear in the gradient, of a model that can be measured."""
    holders = optimizers.rate_holders(model)
    if not IS_TENSORFLOW or len(holders) != 1:
        return False
    (optimizer,) = holders
    is_plain = not any(getattr(optimizer, name) for name in _NONLINEAR.split())
    has_number = isinstance(optimizer.learning_rate, keras.Variable)
    is_own = not optimizers.has_custom_step(model) or getattr(model, "loss", None) is not None
    return is_plain and has_number and is_own and linear_layer(model) is not None


@dataclasses.dataclass
class _Progress(Standing):
    measured_at: float = math.nan  # the loss when the factors were made, if that was costly
    curvature: float = 1.0
    updates: int = 0
    position: int = 0
    is_checked: bool = False  # The weights are the kept ones.
    first_gradient: Any = None  # of this cycle
    move: Any = None  # the sum of its rates times its gradients


class CycleDriver:
    """A cycle that raises the loss is undone. `plan` returns None if the run proves unfit."""

    def __init__(self, model: keras.Model, source: Source) -> None:
        self._model = model
        self._layer: keras.layers.Dense = linear_layer(model)
        self._optimizer: PreconditionedSGD = optimizers.inner_optimizer(model)
        self._objective = Objective(model, seed=source.seed, workers=source.workers)
        self._read_rows = row_reader(model, self._layer, source.workers, source.seed)
        self._plan: Plan | None = None
        self._first = Snapshot(())
        self._checkpoint = Checkpoint(self._first, self._score)
        self._preconditioner: newton.Preconditioner | None = None

    def begin(self, source: Source, saved: dict[str, Any] | None, changed: bool) -> None:
        self._source, self._is_noisy, self._planner = source, False, WhitenedPlanner()
        self.adopt_weights()
        if stored := (saved or {}).get("cycles"):
            self._planner = WhitenedPlanner(**stored["planner"])
            self._state = _Progress(**stored["progress"])
            self._plan = stored["plan"] and Plan(**stored["plan"])
            self._rates = self._plan.steps() if self._plan else np.zeros(0)
            parts = stored["preconditioner"]
            self._preconditioner = parts and newton.Preconditioner(*parts)
            self._first = self._checkpoint.state = self._first.holding(stored["kept"])

    def adopt_weights(self) -> None:
        self._plan, self._state = None, _Progress()
        self._planner.caution = 1.0
        self._keep()
        self._first = self._checkpoint.state

    def plan(self, remaining: float) -> PlannedRate | None:
        state = self._state
        self._is_noisy |= bool(self._source.sample.varies)
        if self._plan is None and not self._is_noisy:
            try:
                self._plan_cycle(remaining)
            except NotRowByRowError:
                self._is_noisy = True
            except Exception as error:  # The user's model may fail in any way outside its step.
                self._is_noisy = True
                warnings.warn(
                    "AutoFractal cannot measure this linear model, so it takes the usual steps "
                    f"and no exact cycles. {type(error).__name__}: {error!s:.300}",
                    RuntimeWarning,
                    stacklevel=2,
                )
        if self._is_noisy or self._plan is None:
            # Undo the cycle under way, or a first one that was made for one batch alone.
            (self._first if state.updates <= 1 else self._checkpoint.state).restore()
            return None
        rates, length = self._rates, self._plan.cycle_length
        position = state.position % length
        place, scale = as_multiplier(
            Place(position, length, rates[position], rates.max(), self._plan.max_curvature)
        )
        self._optimizer.set_plan(holds=1.0)
        return PlannedRate(
            place, float(read(self._optimizer.learning_rate)) / scale, True, self._go_back
        )

    @one_blas_thread()
    def observe(self, update: Update, remaining: float) -> Decision | None:
        state, plan, weights = self._state, self._plan, self._layer.weights
        if plan is None or self._preconditioner is None:
            return None
        if not state.position:
            self._is_noisy = state.is_noise(update.loss - state.accepted_loss)
            state.first_gradient, state.move = None, 0.0
        gradient = np.vstack(self._optimizer.last_gradients(weights), dtype=np.float64)
        step = update.rate * self._preconditioner.times(gradient)
        moved = np.vstack(list(map(read, weights))) - step
        for variable, rows in zip(weights, np.split(moved, weights[0].shape[:1]), strict=False):
            variable.assign(rows.reshape(variable.shape).astype(variable.dtype))
        state.first_gradient = gradient if state.first_gradient is None else state.first_gradient
        state.move = state.move + update.rate * gradient
        state.updates, state.position = state.updates + 1, state.position + 1
        state.is_checked = False
        if self._is_noisy:
            return None
        if not math.isfinite(update.loss):
            return self._reject(plan, math.inf)
        return self._check(plan) if state.position == plan.updates else None

    def finish(self) -> Decision | None:
        return self._check(self._plan) if self._plan and self._state.position else None

    def end(self) -> None:
        self._preconditioner = self._plan = None

    def get_state(self) -> dict[str, Any]:
        if self._preconditioner is None:
            return {}
        state = {
            "planner": dataclasses.asdict(self._planner),
            "progress": dataclasses.asdict(self._state),
            "plan": self._plan and dataclasses.asdict(self._plan),
            "preconditioner": list(self._preconditioner),
            "kept": self._checkpoint.state.values,
        }
        return {"cycles": state}

    def _keep(self) -> None:
        scale = optimizers.loss_scale_variables(self._model)
        self._checkpoint.state = Snapshot(self._model.weights + scale)

    def _go_back(self) -> None:
        self._checkpoint.restore()
        self._plan, self._state.is_checked = None, True

    def _plan_cycle(self, remaining: float) -> None:
        state = self._state
        if not state.is_checked:
            self._accept(self._score(None, 1)[0])
        self._is_noisy = not math.isfinite(state.accepted_loss)
        is_fresh = math.isclose(state.accepted_loss, state.measured_at, rel_tol=_STALE_FALL)
        if not self._is_noisy and (self._planner.caution > 1 or not is_fresh):
            self._measure()
        self._plan = self._planner.plan(state.curvature, state.updates, max(remaining, 1))
        self._rates, state.position = self._plan.steps(), 0

    def _score(self, weights: Snapshot | None, batches: int) -> list[float]:
        """Returns the loss of the one batch that there is."""
        source = self._source
        source.charge(LOSS, source.batch or 1)
        vector = None
        if weights is not None:
            vector = self._objective.weights(weights.only(self._layer.weights).values)
        return [self._objective.loss(source.sample.as_chunks(source.shards), vector)]

    def _check(self, plan: Plan) -> Decision:
        state = self._state
        precision = PRECISION[self._objective.dtype]
        comparison = self._checkpoint.compare(saved_loss=state.accepted_loss)
        loss = comparison.present_loss
        if not state.accepts(comparison, precision):
            return self._reject(plan, loss)
        fall = state.accepted_loss - loss
        is_resolved = fall > _RESOLVED * precision * abs(state.accepted_loss)
        self._planner.accept(plan, self._curvature_along_move(fall) if is_resolved else None)
        self._accept(loss)
        return Decision("accepted", plan, state.curvature, loss)

    def _curvature_along_move(self, fall: float) -> float | None:
        """Fits a parabola to the loss at both ends and its slope at the first, at no cost."""
        assert self._preconditioner is not None
        state = self._state
        step = self._preconditioner.times(state.move)
        slope, length = (float(np.vdot(x, step)) for x in (state.first_gradient, state.move))
        return 2 * (slope - fall) / length if length > 0 else None

    def _reject(self, plan: Plan, loss: float) -> Decision:
        self._planner.reject(plan)
        self._go_back()
        return Decision("rejected", plan, self._state.curvature, loss)

    def _accept(self, loss: float) -> None:
        state = self._state
        state.first_loss = state.first_loss if state.updates else loss
        state.accepted_loss, state.is_checked, self._plan = loss, True, None
        self._keep()

    @one_blas_thread()
    def _measure(self) -> None:
        """Makes the preconditioner and finds the largest curvature, on as many rows as fit."""
        state, layer, examples = self._state, self._layer, self._source.batch or 1
        inputs, outputs = layer.kernel.shape
        curvatures = list(map(penalty_curvature, layer.weights))
        penalties = np.array(curvatures[:1] * inputs + curvatures[1:])
        rows = self._read_rows(self._spread(newton.most_rows(len(penalties), outputs)))
        count, summed = len(rows.inputs), examples if self._objective.is_summed else 1
        self._source.charge(GRADIENT, count)
        flat, flat_share, assumed = newton.flat_rows(rows, state.accepted_loss / summed)
        if not state.updates and flat_share > 0.9:  # There is no curvature to go by.
            self._is_noisy = True
            return
        hessians = summed * (rows.hessians + assumed * flat[:, None, None] * np.eye(outputs))
        self._preconditioner, product = newton.preconditioner(
            rows.inputs, hessians, penalties, count == examples
        )
        largest, state.measured_at = 1.0, math.nan if product is None else state.accepted_loss
        if product is not None:
            generator = np.random.default_rng([self._source.seed, state.updates])
            start, (fewest, most) = generator.standard_normal(len(penalties) * outputs), _PRODUCTS
            pair = largest_eigenpair(
                product, start, tolerance=_TOLERANCE, max_products=most, min_products=fewest
            )
            self._source.charge(PRODUCT * pair.products, count)
            largest = _MARGIN * pair.value if pair.value > 0 else 1.0
        # Factors suit the rows that they were made from better than the rest.
        unseen = max(0.0, 1 / count - 1 / examples)
        state.curvature = largest * (1 + math.sqrt(len(penalties) * unseen))

    def _spread(self, examples: int) -> Chunks:
        """Returns examples from all over the coming batch, alike however it is shared out."""
        source, workers, picked = self._source, self._source.workers, []
        own = sum(share.size for share in source.shards)
        sizes = workers.total(np.eye(workers.count)[workers.index] * own).astype(int)
        stride = -(-sizes.sum() // examples) if source.sample.divisible else 1
        before = sizes[: workers.index].sum()
        for share in source.shards:
            rows = np.arange(-before % stride, share.size, stride)
            picked.append(share if stride == 1 else share.take(rows))
            before += share.size
        return source.sample.as_chunks(picked)
