"""Factors for exact gradients: whitened inputs, with one curvature for each block."""

from collections.abc import Callable, Sequence

import keras
import numpy as np

from tf_fractal.checks import Floats
from tf_fractal.optimizers.blocks import UNBOUNDED, Block
from tf_fractal.optimizers.heads import head_curvature
from tf_fractal.optimizers.moments import Moments, Whitening
from tf_fractal.optimizers.penalties import penalty_curvature
from tf_fractal.optimizers.probe import Reading
from tf_fractal.optimizers.sites import Site

# Added to each direction's variance, in its columns' units, so that repeated columns do no harm.
DAMPING = 1e-6
_MOST_ROWS, _SKETCH_ROWS = 8192, 512


def make_linear(block: Block, inverse: Floats | float) -> None:
    """Makes the block's step a fixed matrix times its gradient: T (`inverse` ∘ Tᵀ g Q) Qᵀ."""
    block.set_numbers(size=1.0, momentum=0.0, decay=1.0, least=0.0)
    block.write(velocity=np.float64(inverse) ** -2)
    if block.shape.bounded:
        block.write(bounds=UNBOUNDED)


def sample_damping(width: int, rows: int, is_whole: bool) -> float:
    """A sample tells little of the directions that it barely reaches."""
    return DAMPING + (0.0 if is_whole else 0.01 * width / rows)


def _penalty(block: Block, reading: Reading, index: int, summed: bool) -> float:
    """Returns the input variance that would give as much curvature as the regulariser does."""
    if (slopes := reading.slopes[index]) is None:
        return 0.0
    curvature = head_curvature(slopes, reading, summed, block.shape.columns)[0]
    curvature *= reading.examples if summed else 1
    return penalty_curvature(block.kernel) / curvature if curvature else 0.0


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
            inputs = reading.inputs[index]
            moments = Moments(block.bias is not None, block.shape.rank)
            rows = site.rows(inputs, _SKETCH_ROWS if moments.rank else _MOST_ROWS, generator)
            if len(rows):
                moments.add(rows, 0)
                is_whole = reading.kept == reading.examples and len(rows) >= site.count(inputs)
                damping = sample_damping(site.width, len(rows), is_whole)
                units = np.sqrt(moments.units() ** 2 + _penalty(block, reading, index, summed))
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
        values = {}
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
