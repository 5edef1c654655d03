"""Factors for exact gradients: whitened inputs, with one curvature for each block."""

from collections.abc import Callable, Sequence

import keras
import numpy as np

from tf_fractal.checks import Floats
from tf_fractal.optimizer.blocks import UNBOUNDED, Block
from tf_fractal.optimizer.moments import Moments, Whitening
from tf_fractal.optimizer.penalties import penalty_curvature
from tf_fractal.optimizer.probe import Reading, Slopes
from tf_fractal.optimizer.sites import Array, Site

# Added to each direction's variance, in its columns' units, so that repeated columns do no harm.
DAMPING = 1e-6
_MOST_ROWS, _MOST_VALUES, _SKETCH_ROWS = 8192, 2**23, 512
_LEAST_WEIGHT = 0.05


def make_linear(block: Block, inverse: Floats | float) -> None:
    """Makes the block's step a fixed matrix times its gradient: T (`inverse` ∘ Tᵀ g Q) Qᵀ."""
    block.set_numbers(size=1.0, momentum=0.0, decay=1.0, least=0.0)
    block.write(velocity=np.float64(inverse) ** -2)
    if block.shape.bounded:
        block.write(bounds=UNBOUNDED)


def sample_damping(width: int, rows: int, is_whole: bool) -> float:
    """A sample tells little of the directions that it barely reaches."""
    return DAMPING + (0.0 if is_whole else 0.01 * width / rows)


def _by_curvature(inputs: list[Array], slopes: Slopes | None) -> tuple[list[Array], float]:
    """Repeats each row as often as its curvature warrants, and returns their mean curvature."""
    if slopes is None:
        return inputs, 0.0
    weights = np.maximum(slopes.bends, 0.0) / np.maximum(slopes.squares, np.finfo("f4").tiny)
    weights, (rows, *more) = np.where(slopes.squares > 0, weights, np.nan), inputs
    if not (weights > 0).any():
        return inputs, 0.0
    weights = np.nan_to_num(weights, nan=float(np.nanmedian(weights))).astype(np.float64)
    if more or rows.shape[:-1] != weights.shape:
        return inputs, weights.sum() / len(rows)
    ends = np.cumsum(weights + _LEAST_WEIGHT * weights.mean())
    count = len(rows) * max(1, min(_MOST_ROWS, _MOST_VALUES // rows.shape[1]) // len(rows))
    picked = np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)
    return [rows[picked]], weights.mean()


class WhiteFactors:
    """P = S Sᵀ, where S whitens each block and divides by the root of its mean curvature."""

    def __init__(
        self, blocks: Sequence[Block], sites: Sequence[Site], variables: Sequence[keras.Variable]
    ) -> None:
        self._blocks, self._sites, self._variables = blocks, sites, variables
        self._whitenings = [Whitening.identity(block.size[0]) for block in blocks]
        self._gains = np.ones(len(blocks))
        self._ends = np.cumsum([np.prod(block.size) for block in blocks])
        self.size = int(self._ends[-1])

    def refresh(self, reading: Reading, product: Callable[[Floats], Floats], summed: bool) -> None:
        """`product` multiplies by the Hessian."""
        generator = np.random.default_rng(0)
        for index, (block, site) in enumerate(zip(self._blocks, self._sites, strict=False)):
            inputs, curvature = _by_curvature(reading.inputs[index], reading.slopes[index])
            curvature *= reading.examples if summed else 1
            moments = Moments(block.bias is not None, block.shape.rank)
            rows = site.rows(inputs, _SKETCH_ROWS if moments.rank else _MOST_ROWS, generator)
            if len(rows):
                moments.add(rows, 0)
                is_whole = reading.kept == reading.examples and len(rows) >= site.count(inputs)
                damping = sample_damping(site.width, len(rows), is_whole)
                # The regulariser curves the loss as much as an input of this variance would.
                penalty = penalty_curvature(block.kernel) / (curvature or np.inf)
                units = moments.units()
                if penalty:
                    units, damping = np.sqrt(damping * units**2 + penalty), 1.0
                self._whitenings[index] = moments.whitening(units, damping, 0.0)
                block.set_whitening(self._whitenings[index])
        self._gains[:] = 1.0
        owners = np.searchsorted(self._ends, np.arange(self.size), side="right")
        signs = generator.choice([-1.0, 1.0], self.size)
        curvatures = np.ones(len(self._blocks))
        for index in range(len(self._blocks)):
            direction = signs * (owners == index)
            curvatures[index] = (
                direction @ self.whitened(product)(direction) / (direction @ direction)
            )
        largest = np.abs(curvatures).max() or 1.0
        self._gains = np.maximum(np.abs(curvatures), DAMPING * largest) ** -0.5
        for block, gain in zip(self._blocks, self._gains, strict=True):
            make_linear(block, gain**2)

    def whitened(self, product: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        """Returns the product with Sᵀ H S."""
        return lambda white: self._to_white(product(self._to_weights(white)))

    def _to_weights(self, white: Floats) -> Floats:
        values: dict[int, Floats] = {}
        for index, part in enumerate(np.split(white, self._ends[:-1])):
            block = self._blocks[index]
            matrix = self._gains[index] * self._whitenings[index].times(part.reshape(block.size))
            values.update(zip(map(id, block.variables), block.parts(matrix, np), strict=True))
        return np.concatenate([values[id(variable)].ravel() for variable in self._variables])

    def _to_white(self, vector: Floats) -> Floats:
        parts = np.split(vector, np.cumsum([np.prod(v.shape, dtype=int) for v in self._variables]))
        values = {
            id(v): part.reshape(v.shape) for v, part in zip(self._variables, parts, strict=False)
        }
        matrices = (
            b.matrix(values[id(b.kernel)], values.get(id(b.bias)), np) for b in self._blocks
        )
        whites = zip(self._gains, self._whitenings, matrices, strict=True)
        return np.concatenate([gain * t.transposed().times(g).ravel() for gain, t, g in whites])
