"""Takes the units of the features and the targets out of an untrained model's weights.

An initialiser assumes inputs and targets of size one. On a column in the thousands it saturates
every unit, and hides all the other columns.
"""

import math
from collections.abc import Callable, Sequence

import keras
import numpy as np

from tf_fractal.optimizer.blocks import Block
from tf_fractal.optimizer.heads import head_curvature
from tf_fractal.optimizer.moments import Moments
from tf_fractal.optimizer.probe import Probe, Reading
from tf_fractal.optimizer.sites import Array
from tf_fractal.optimizer.survey import Survey

Weights = dict[int, Array]  # by the variable's id, in the model's order

FIRST_OUTPUT = 0.03  # of the last layers, as a share of their error; zero would keep units alike
_ROWS, _OFFSET_STEPS = 4096, 4
_OFFSET_SHARE = 0.5  # of the squared slope that must be common to all rows, to move a bias


class Starter:
    """Tries each change on a copy of the weights, and keeps it only if the loss bears it out."""

    def __init__(
        self,
        probe: Probe,
        blocks: Sequence[Block],
        survey: Survey,
        read: Callable[[list[Array]], Reading],
    ) -> None:
        self._sites, self._summed = probe.sites, probe.is_summed
        self._blocks, self._survey = blocks, survey
        self._read = lambda weights: read(list(weights.values()))

    def weights(self, variables: Sequence[keras.Variable], reading: Reading) -> list[Array]:
        """`reading` is of the variables as they are."""
        weights = {id(variable): variable.numpy() for variable in variables}
        # A model with no biases shows only by its loss that it was trained.
        allowed = reading.loss + (0.0 if self._survey.is_linear else abs(reading.loss))
        rescaled = {**weights, **self._for_standard_columns(reading)}
        before = self._read(rescaled)
        options = [self._for_targets(rescaled, before), (rescaled, before.loss)]
        return list(next((new for new, loss in options if loss <= allowed), weights).values())

    def _for_standard_columns(self, reading: Reading) -> Weights:
        """Returns weights that do on raw columns what the present ones do on standard ones."""
        weights = {}
        parts = zip(self._blocks, self._sites, self._survey.raw, reading.inputs, strict=False)
        for block, site, raw, inputs in parts:
            if not raw.any():
                continue
            moments = Moments(block.bias is not None, rank=0)
            moments.add(site.rows(inputs, _rows(site.width), np.random.default_rng(0)), 0)
            bias = None if block.bias is None else block.bias.numpy()
            matrix = np.array(block.matrix(block.kernel.numpy(), bias, np), np.float64)
            kernel = matrix[: site.width]
            least = 0.0 if block.kernel.regularizer is None else 1.0  # A penalty is in raw units.
            kernel[raw] /= np.maximum(moments.units()[raw, None], least)
            matrix[site.width :] -= moments.mean[raw] @ kernel[raw]
            for variable, value in zip(block.variables, block.parts(matrix, np), strict=True):
                weights[id(variable)] = value.astype(variable.dtype)
        return weights

    def _for_targets(self, start: Weights, before: Reading) -> tuple[Weights, float]:
        """Makes the last layers begin near the best constant, and returns the loss there."""
        heads = [index for index, slopes in enumerate(before.slopes) if slopes is not None]
        weights = dict(start)
        for index in heads:
            block = self._blocks[index]
            weights[id(block.kernel)] = np.zeros_like(start[id(block.kernel)])
            if block.bias is not None:
                weights[id(block.bias)] = block.bias.numpy()
        reading = self._read(weights)
        # Zero is no place to start where outputs are multiplied together, or normalised.
        if not heads or not all(0 < _slope(reading, i) <= 4 * _slope(before, i) for i in heads):
            return start, math.inf
        for index in heads:
            weights, reading = self._without_offset(index, weights, reading)
        for index in heads:
            weights.update(self._small_kernel(index, start, weights, reading))
        return weights, self._read(weights).loss

    def _without_offset(
        self, index: int, weights: Weights, reading: Reading
    ) -> tuple[Weights, Reading]:
        block = self._blocks[index]
        for _ in range(_OFFSET_STEPS if block.bias is not None else 0):
            slopes = reading.slopes[index]
            assert block.bias is not None and slopes is not None
            mean = slopes.totals.sum(0, dtype=np.float64) / len(slopes.squares)
            square = slopes.squares.mean(dtype=np.float64)
            if not mean @ mean > _OFFSET_SHARE * square:
                break
            step = mean * self._error(index, reading) * math.sqrt(len(mean) / square)
            bias = weights[id(block.bias)]
            moved = (bias - share * block.as_bias(step).astype(bias.dtype) for share in (1, 0.5))
            trials = [{**weights, id(block.bias): value} for value in moved]
            options = [(weights, reading), *((trial, self._read(trial)) for trial in trials)]
            weights, reading = min(options, key=lambda option: option[1].loss)
        return weights, reading

    def _small_kernel(
        self, index: int, start: Weights, weights: Weights, reading: Reading
    ) -> Weights:
        block, site = self._blocks[index], self._sites[index]
        rows = site.rows(reading.inputs[index], _rows(site.width), np.random.default_rng(0))
        kernel = start[id(block.kernel)]
        outputs = rows.astype(np.float64) @ block.matrix(kernel, None, np)
        mean = outputs.mean(0) * (block.bias is not None)
        size = math.sqrt(np.mean((outputs - mean) ** 2))
        factor = FIRST_OUTPUT * self._error(index, reading) / size if size else 0.0
        small = {id(block.kernel): (factor * kernel).astype(kernel.dtype)}
        if block.bias is not None:
            bias = weights[id(block.bias)]
            small[id(block.bias)] = bias - block.as_bias(factor * mean).astype(bias.dtype)
        return small

    def _error(self, index: int, reading: Reading) -> float:
        slopes = reading.slopes[index]
        assert slopes is not None
        return head_curvature(slopes, reading, self._summed, self._blocks[index].shape.columns)[1]


def _rows(width: int) -> int:
    return min(_ROWS, max(256, 2**23 // width))


def _slope(reading: Reading, index: int) -> float:
    slopes = reading.slopes[index]
    return 0.0 if slopes is None else float(slopes.squares.sum(dtype=np.float64))
