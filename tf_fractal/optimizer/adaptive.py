"""Factors for noisy gradients: whitened inputs, rotated outputs, and steps of a set size.

The sizes are those at a rate of 1. docs/preconditioned.md explains them.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tf_fractal.optimizer.blocks import UNBOUNDED, Block
from tf_fractal.optimizer.heads import head_curvature
from tf_fractal.optimizer.moments import Moments
from tf_fractal.optimizer.penalties import penalty_curvature
from tf_fractal.optimizer.probe import Reading
from tf_fractal.optimizer.sites import Site
from tf_fractal.optimizer.survey import Survey, is_table

MOMENTUM, DECAY, LEAST_SQUARE = 0.8, 0.95, 0.03
HEAD_SIZE, VECTOR_SIZE, TABLE_SIZE = 3.5, 0.3, 1.0
TRAINED_SHARE = 0.25  # of those sizes, below the last layers of a model that came trained
# Damping, in squared units of a column: a constant, and a part that grows with the width.
DAMPING, WIDTH_DAMPING = 0.1, 0.005
# It also grows with the total variance over the rows in a batch, and over those in the data.
BATCH_DAMPING, DATA_DAMPING = 4.0, 400.0
ROWS_FOR_A_WEIGHT = 10  # With more than this, a linear model can trust its weak directions.
SHARED_UNIT = 3.0  # so that a nearly dead hidden unit is not blown up
PENALTY_SHARE = 0.1  # A regulariser keeps a hidden layer's units from being tiny.
NEWTON_STEPS = (10.0, 100.0)  # the fewest and the most in a linear model's step
_ROWS, _SKETCH_ROWS, _ENOUGH_ROWS = 1024, 256, 4096
_TILT = 1e-3


class Amounts(NamedTuple):
    """Numbers of examples."""

    update: float
    data: float
    summed: float  # that the loss adds up, or 0 if it is a mean


class AdaptiveFactors:
    def __init__(
        self, blocks: Sequence[Block], sites: Sequence[Site], survey: Survey, clipped: bool
    ) -> None:
        self._blocks, self._sites, self._survey, self._clipped = blocks, sites, survey, clipped
        self._moments = [Moments(b.bias is not None, b.shape.rank) for b in blocks[: len(sites)]]
        self._spreads = [float(block.size[0]) for block in blocks[: len(sites)]]
        self._penalties = [penalty_curvature(site.kernel) for site in sites]
        self._outers: list[Any] = [None] * len(blocks)
        self._refreshes, self.examples = 0, survey.examples
        self.is_linear = survey.is_linear
        self._body = TRAINED_SHARE if survey.is_trained else 1.0

    def reset(self) -> None:
        """Forgets the gradients seen."""
        for block in self._blocks:
            block.write(momentum=0.0, velocity=0.0)
            if block.shape.joint:
                block.write(joint=np.eye(math.prod(block.size)))

    def refresh(self, reading: Reading, amounts: Amounts) -> None:
        for index, block in enumerate(self._blocks):
            if index < len(self._sites):
                self._refresh_site(index, reading, amounts)
            elif not self._refreshes:
                block.set_numbers(self._body * _usual_size(block), MOMENTUM, DECAY, LEAST_SQUARE)
            if block.shape.rotated and self._refreshes:
                self._rotate(index, block)
        self._refreshes += 1

    def get_state(self) -> dict[str, Any]:
        return {
            "moments": [dataclasses.asdict(moments) for moments in self._moments],
            "spreads": self._spreads,
            "outers": self._outers,
            "refreshes": self._refreshes,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._moments = [Moments(**moments) for moments in state["moments"]]
        self._spreads, self._outers = list(state["spreads"]), list(state["outers"])
        self._refreshes = state["refreshes"]

    def _refresh_site(self, index: int, reading: Reading, amounts: Amounts) -> None:
        """A hidden layer's outputs move by a set amount, and a last layer's with their error."""
        block, slopes, curvature, error = self._blocks[index], reading.slopes[index], 0.0, 0.0
        columns = block.shape.columns
        if slopes is not None:
            curvature, error = head_curvature(slopes, reading, bool(amounts.summed), columns)
            curvature *= amounts.summed or 1
        stiffness = curvature or abs(reading.loss) / (PENALTY_SHARE * columns) or math.inf
        self._whiten(index, reading, amounts, self._penalties[index] / stiffness)
        size = HEAD_SIZE * error if curvature else self._body
        block.set_numbers(size / math.sqrt(self._spreads[index]), MOMENTUM, DECAY, LEAST_SQUARE)
        if block.shape.bounded:
            fewest, most = NEWTON_STEPS
            fewest /= len(self._sites) * (1 + self._spreads[index] / amounts.update)
            is_known = curvature and not self._clipped
            block.write(bounds=(curvature / most, curvature / fewest) if is_known else UNBOUNDED)

    def _whiten(self, index: int, reading: Reading, amounts: Amounts, penalty: float) -> None:
        site, moments = self._sites[index], self._moments[index]
        inputs, raw = reading.inputs[index], self._survey.raw[index]
        positions = site.count(inputs) / reading.kept if inputs else 0
        if not positions or (raw.all() and moments.count >= _ENOUGH_ROWS):
            return
        generator = np.random.default_rng([self._refreshes, index])
        rows = site.rows(inputs, _SKETCH_ROWS if moments.rank else _ROWS, generator)
        if not np.isfinite(rows).all():
            return
        earlier = moments.count
        moments.add(rows, math.inf if raw.all() else max(len(rows), 2 * site.width))
        if raw.all() and int(earlier).bit_length() == int(moments.count).bit_length():
            return  # Inputs that never change need a new factor only as their sample doubles.
        damping = DAMPING + WIDTH_DAMPING * site.width
        noise = (DATA_DAMPING / amounts.data + BATCH_DAMPING / amounts.update) / positions
        if self._survey.is_linear and moments.rank is None:
            weights = site.width * self._blocks[index].shape.columns
            share = min(1.0, max(ROWS_FOR_A_WEIGHT * weights / amounts.data, 1e-2)) ** 2
            damping, noise = share * damping, max(share * noise, 0.1 / moments.count)
        units = np.sqrt(moments.units(np.where(raw, 0.0, SHARED_UNIT)) ** 2 + penalty)
        whitening = moments.whitening(units, damping, noise)
        self._blocks[index].set_whitening(whitening)
        self._spreads[index] = whitening.spread

    def _rotate(self, index: int, block: Block) -> None:
        """Turns the outputs to the principal axes of the recent steps."""
        old, momentum = block.read("rotation"), block.read("momentum")
        moves = (momentum @ old.T).astype(np.float64)
        outer = moves.T @ moves
        if not 0 < np.trace(outer) < math.inf:
            return
        outer /= np.trace(outer)
        if self._outers[index] is not None:
            outer = 0.5 * (outer + self._outers[index])
        self._outers[index] = outer
        # Without a slight tilt, rounding would choose among the axes that no step has used.
        tilt = np.diag(np.linspace(0, _TILT / len(outer), len(outer)))
        new = np.linalg.eigh(outer + tilt)[1].astype(old.dtype)
        turn = old.T @ new
        velocity = block.read("velocity") @ turn**2
        block.write(rotation=new, momentum=momentum @ turn, velocity=velocity)


def _usual_size(block: Block) -> float:
    if is_table(block.kernel):
        return TABLE_SIZE
    return VECTOR_SIZE if len(block.kernel.shape) < 2 else block.shape.rows**-0.5
