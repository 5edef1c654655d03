"""Running statistics of a layer's inputs, and the change of coordinates that whitens them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from tf_fractal.checks import Floats
from tf_fractal.optimizer.sites import Array

# A column's unit is its deviation, or this share of its reach if that is more. So a pixel that is
# rarely lit is not blown up, as it would be by standardising.
_REACH_SHARE = 1 / 3
_RESOLUTION = 1e-5  # of a column's mean; a smaller spread is float32's rounding


class Whitening(NamedTuple):
    """The matrix diag(`diagonal`) + `left` · `right`ᵀ, which takes a white step to the weights."""

    diagonal: Floats
    left: Floats
    right: Floats
    spread: float  # the total variance that the whitened inputs have, the bias's included

    @classmethod
    def identity(cls, size: int) -> "Whitening":
        return cls(np.ones(size), np.zeros((size, 0)), np.zeros((size, 0)), size)

    def times(self, matrix: Floats) -> Floats:
        return self.diagonal[:, None] * matrix + self.left @ (self.right.T @ matrix)

    def transposed(self) -> "Whitening":
        return self._replace(left=self.right, right=self.left)

    def dense(self) -> Floats:
        return np.diag(self.diagonal) + self.left @ self.right.T


@dataclasses.dataclass
class Moments:
    """Second moments about the mean if `centred`, else about zero.

    With a `rank`, `square` holds that many rows whose products approximate the matrix.
    """

    centred: bool
    rank: int | None
    count: float = 0.0
    mean: Any = 0.0
    variance: Any = 0.0
    reach: Any = 0.0  # the largest deviation seen
    square: Any = None

    def add(self, rows: Array, memory: float) -> None:
        """What was seen before counts as at most `memory` rows."""
        rows = rows.astype(np.float64 if self.rank is None else np.result_type(rows, np.float32))
        kept = min(self.count, memory)
        fading = kept / self.count if self.count else 0.0
        self.count = kept + len(rows)
        new = len(rows) / self.count
        mean = rows.mean(0, dtype=np.float64) * self.centred
        rows -= mean
        shift = mean - self.mean
        self.mean = self.mean + new * shift
        reach = np.maximum(rows.max(0), -rows.min(0)) + (1 - new) * np.abs(shift)
        self.reach = np.maximum(reach, np.sqrt(fading) * self.reach)
        # The means' shift is one more row, and the earlier moments keep their share.
        rows *= self.count**-0.5
        rows = np.vstack([rows, np.sqrt(new * (1 - new)) * shift], dtype=rows.dtype)
        self.variance = (1 - new) * self.variance + np.einsum("ij,ij->j", rows, rows, dtype=float)
        if self.rank is None:
            self.square = rows.T @ rows + (0 if self.square is None else (1 - new) * self.square)
        elif self.rank:
            self._sketch(rows, 1 - new)

    def _sketch(self, rows: Array, kept: float) -> None:
        assert self.rank
        if self.square is not None:
            rows = np.vstack([rows, kept**0.5 * self.square])
        rows = rows.astype(np.float32, copy=False)
        scaled = rows / self.units().astype(np.float32)
        mixes = np.linalg.eigh((scaled @ scaled.T).astype(np.float64))[1][:, -self.rank :]
        self.square = mixes.T.astype(np.float32) @ rows

    def units(self, shared: Any = 0.0) -> Floats:
        """`shared` adds that much of the usual column's squared unit to a column's own."""
        own = np.maximum(np.sqrt(self.variance), _REACH_SHARE * self.reach)
        varies = own > _RESOLUTION * np.abs(self.mean)
        usual = float(np.median(own[varies])) if varies.any() else 1.0
        # A column that one row dominates may only be showing the least of its values.
        own = np.where(self.count * self.variance < 2 * self.reach**2, np.maximum(own, usual), own)
        own = np.where(varies, own, np.maximum(max(usual, _REACH_SHARE), np.abs(self.mean)))
        return np.sqrt(own**2 + shared * usual**2)

    def whitening(self, units: Floats, damping: float, noise: float) -> Whitening:
        """Adds `damping`, and `noise` times the total variance, to each direction's variance."""
        total = float((self.variance / units**2).sum())
        damping += noise * total
        if self.rank is None:
            values, vectors = np.linalg.eigh(self.square / np.outer(units, units))
            values, rest = np.maximum(values, 0.0), 0.0
            spread = float((values / (values + damping)).sum())
        else:
            scaled = self.square / units
            values, mixes = np.linalg.eigh(scaled @ scaled.T)
            values = np.maximum(values, 1e-12)
            vectors = scaled.T @ (mixes / np.sqrt(values))
            # Every direction that is left out varies less than the least of those kept.
            floor = values[0] if len(values) == self.rank else 0.0
            rest = (floor + damping) ** -0.5
            spread = float((values / (values + damping)).sum() + (total - values.sum()) * rest**2)
        gains = (values + damping) ** -0.5 - rest
        diagonal, left = rest / units, vectors * gains / units[:, None]
        if not self.centred:
            return Whitening(diagonal, left, vectors, spread or 1.0)
        # The bias takes up the move at the mean input, by one more column of each side.
        left = np.block([[left, np.zeros((len(units), 1))], [-self.mean @ left, 1.0]])
        right = np.block([[vectors, -(self.mean * diagonal)[:, None]], [np.zeros(len(gains) + 1)]])
        return Whitening(np.append(diagonal, 1.0), left, right, spread + 1)
