"""PreconditionedSGD on exact gradients: Chebyshev cycles, with the factors fixed for each."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np

from tf_fractal.auto.planners import Plan, WhitenedPlanner
from tf_fractal.auto.readings import Reader
from tf_fractal.auto.tally import GRADIENT, PRODUCT
from tf_fractal.auto.tuner import PRECISION, Decision, as_multiplier
from tf_fractal.checks import Floats
from tf_fractal.curvature.lanczos import Operator, largest_eigenpair
from tf_fractal.curvature.objective import Objective
from tf_fractal.fit.optimizers import loss_scale_variables
from tf_fractal.fit.records import Rate, Update
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.optimizer import newton
from tf_fractal.optimizer.blocks import Block
from tf_fractal.optimizer.exact import WhiteFactors
from tf_fractal.optimizer.heads import is_flat
from tf_fractal.optimizer.probe import Probe, Reading
from tf_fractal.optimizer.survey import Survey
from tf_fractal.steps.cycles import Place

_MARGIN, _TOLERANCE, _PRODUCTS = 1.1, 0.05, (4, 12)
_SAMPLE = 8192
_STALE_FALL = 0.2  # in the loss, after which factors that cost Hessian products are made again
_EXACT_TOLERANCE = 1e-3  # between the step's loss and the measured one, as a share of their scale
_RESOLVED = 20.0  # roundings of the loss by which it must fall to show the curvature


@dataclasses.dataclass
class _Progress:
    first_loss: float = math.nan
    accepted_loss: float = math.nan
    measured_at: float = math.nan  # the loss when the factors were made, if that was costly
    curvature: float = 1.0
    updates: int = 0
    position: int = 0
    is_checked: bool = False  # The weights are the kept ones.
    is_noisy: bool = False
    first_gradient: Any = None  # of this cycle, in white coordinates
    move: Any = None  # the sum of its rates times its gradients


class CycleRun:
    """A cycle that raises the loss is undone."""

    def __init__(
        self, model: keras.Model, blocks: list[Block], survey: Survey, reader: Reader
    ) -> None:
        self._model, self._blocks, self._survey = model, blocks, survey
        self._reader = self._layer_reader = reader
        if survey.is_lone:
            probe = Probe(model, reader.source.team, reader.source.seed, hessians=True)
            self._layer_reader = Reader(probe, reader.source, reader.tally, GRADIENT)
        self._objective: Objective | None = None
        self._planner, self._state = WhitenedPlanner(), _Progress()
        self._plan: Plan | None = None
        self._keep()

    @property
    def is_unfit(self) -> bool:
        """Whether the loss has proved noisy, or has no curvature to measure."""
        return self._state.is_noisy

    def begin(self, reader: Reader, changed: bool, resumed: bool) -> None:
        self._reader.source = self._layer_reader.source = reader.source
        if changed or not resumed:
            self._adopt()

    def plan(self, remaining: float) -> Rate:
        state = self._state
        if self._plan is None:
            if not state.is_checked:
                self._accept(self._loss())
            is_fresh = math.isclose(state.accepted_loss, state.measured_at, rel_tol=_STALE_FALL)
            if self._planner.caution > 1 or not is_fresh:
                self._refresh()
            self._plan = self._planner.plan(state.curvature, state.updates, max(remaining, 1))
            self._rates, state.position, state.first_gradient = self._plan.steps(), 0, None
        rates, length = self._rates, self._plan.cycle_length
        position = state.position % length
        place, scale = as_multiplier(
            Place(position, length, rates[position], rates.max(), self._plan.max_curvature)
        )
        return Rate(place, 1 / scale, True, self._go_back)

    def observe(self, update: Update, remaining: float) -> Decision | None:
        state, plan = self._state, self._plan
        if plan is None:
            return None
        if not state.position:
            scale = max(abs(state.accepted_loss), state.first_loss - state.accepted_loss)
            state.is_noisy |= not abs(update.loss - state.accepted_loss) <= _EXACT_TOLERANCE * scale
        gradient = [block.read("momentum").astype(np.float64) for block in self._blocks]
        if state.first_gradient is None:
            state.first_gradient, state.move = gradient, [0.0] * len(gradient)
        state.move = [
            move + update.rate * part for move, part in zip(state.move, gradient, strict=True)
        ]
        state.updates, state.position = state.updates + 1, state.position + 1
        state.is_checked = False
        if state.is_noisy:
            return None
        if not math.isfinite(update.loss):
            return self._reject(plan, math.inf)
        return self._check(plan) if state.position == plan.cycle_length * plan.repeats else None

    def pause(self) -> None:
        pass

    def resume(self, changed: bool) -> None:
        if changed:
            self._adopt()

    def finish(self) -> Decision | None:
        return self._check(self._plan) if self._plan and self._state.position else None

    def abandon(self) -> None:
        """Undoes the cycle under way, or a first one that was made for one batch alone."""
        (self._first if self._state.updates <= 1 else self._kept).restore()

    def get_state(self) -> dict[str, Any]:
        return {
            "planner": dataclasses.asdict(self._planner),
            "progress": dataclasses.asdict(self._state),
            "plan": self._plan and dataclasses.asdict(self._plan),
            "kept": self._kept.values,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._planner = WhitenedPlanner(**state["planner"])
        self._state = _Progress(**state["progress"])
        if state["plan"] is not None:
            self._plan = Plan(**state["plan"])
            self._rates = self._plan.steps()
        self._kept = self._first = Snapshot(self._variables(), state["kept"])

    def _variables(self) -> list[keras.Variable]:
        return self._model.weights + loss_scale_variables(self._model)

    def _keep(self) -> None:
        self._kept = Snapshot(self._variables())

    def _adopt(self) -> None:
        self._plan, self._state = None, _Progress()
        self._planner.caution = 1.0
        self._keep()
        self._first = self._kept

    def _go_back(self) -> None:
        self._kept.restore()
        for block in self._blocks:
            block.write(momentum=0.0)
        self._plan, self._state.is_checked = None, True

    def _loss(self) -> float:
        return self._reader.loss(self._reader.latest())

    def _check(self, plan: Plan) -> Decision:
        state, loss = self._state, self._loss()
        rounding = PRECISION[self._blocks[0].dtype] * abs(state.accepted_loss)
        fall = state.accepted_loss - loss
        if not -rounding <= fall < math.inf:
            return self._reject(plan, loss)
        is_resolved = fall > _RESOLVED * rounding
        self._planner.accept(plan, self._curvature_along_move(fall) if is_resolved else None)
        self._accept(loss)
        return Decision("accepted", plan, state.curvature, loss)

    def _curvature_along_move(self, fall: float) -> float | None:
        """Fits a parabola to the loss at both ends and its slope at the first, at no cost."""
        slope = length = 0.0
        for block, first, move in zip(
            self._blocks, self._state.first_gradient, self._state.move, strict=True
        ):
            step = block.middle(move)
            slope, length = slope + float(np.vdot(first, step)), length + float(np.vdot(move, step))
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

    def _refresh(self) -> None:
        """Measures the factors and the largest curvature, on as many rows as memory allows."""
        state, reader, block = self._state, self._layer_reader, self._blocks[0]
        most = newton.most_rows(block) if self._survey.is_lone else 8 * self._survey.examples
        reading = reader.read(reader.latest(most))
        reading.loss, reading.examples = state.accepted_loss, reader.source.batch or 1
        state.measured_at, summed = state.accepted_loss, reader.probe.is_summed
        if not state.updates:
            state.is_noisy = any(is_flat(s, reading, summed) for s in reading.slopes if s)
        if state.is_noisy:
            return
        if not self._survey.is_lone:
            state.curvature = self._whiten(reading)
            return
        product = newton.refresh(block, reading, summed)
        size = math.prod(block.size)
        if product is None:
            largest, state.measured_at = 1.0, math.nan
        else:
            largest = self._largest(product, size, reading.kept)
        # Factors suit the rows that they were made from better than the rest.
        unseen = max(0.0, 1 / reading.kept - 1 / reading.examples)
        state.curvature = largest * (1 + math.sqrt(block.size[0] * unseen))

    def _whiten(self, reading: Reading) -> float:
        source, model = self._reader.source, self._model
        chunks = source.sample.as_chunks(source.shares)
        objective = self._objective or Objective(model, chunks, seed=source.seed, team=source.team)
        objective.summed_over, self._objective = source.batch, objective
        # After a bad cycle, the sample may have missed the examples that make the loss sharp.
        sample = objective.chunks = (
            chunks if self._planner.caution > 1 else chunks.sample(_SAMPLE, source.seed)
        )

        def product(vector: Floats) -> Floats:
            self._reader.tally.charge(PRODUCT, objective.examples(sample))
            size = float(np.linalg.norm(vector)) or 1.0
            return size * objective.product(vector / size).astype(np.float64)

        factors = WhiteFactors(self._blocks, self._reader.probe.sites, model.trainable_weights)
        factors.refresh(reading, product, self._reader.probe.is_summed)
        largest = self._largest(factors.whitened(product), factors.size, 0.0)
        objective.chunks = source.sample.as_chunks([])
        return largest

    def _largest(self, operator: Operator, size: int, examples: float) -> float:
        start = np.random.default_rng(
            [self._reader.source.seed, self._state.updates]
        ).standard_normal(size)
        fewest, most = _PRODUCTS
        pair = largest_eigenpair(
            operator, start, tolerance=_TOLERANCE, max_products=most, min_products=fewest
        )
        self._reader.tally.charge(PRODUCT * pair.products, examples)
        return _MARGIN * pair.value if pair.value > 0 else 1.0
