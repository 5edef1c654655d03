"""A preconditioner for one linear layer, whose Hessian is known row by row.

The Hessian is the mean of x xᵀ ⊗ H over the rows x, plus the penalty's. Here H is the Hessian of
one example's loss in the layer's outputs. Weights are one matrix, with the bias as its last row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tf_fractal.auto.linear_layer import Rows
from tf_fractal.checks import Floats

JOINT_ENTRIES = 1024  # Up to so many weights get their whole Hessian.
# Added to each direction's variance, in its columns' units, so that repeated columns do no harm.
_DAMPING = 1e-6
_ROW_VALUES, _JOINT_WORK, _FEWEST_ROWS = 2**23, 4e9, 4096
# Where the outputs share one factor, it misjudges the weakest inputs most, so they are held back.
_PENALTY_FACTOR = 4.0
_FLAT, _SLOPED = 1e-3, 1e-2


class Preconditioner(NamedTuple):
    """`middle` has a factor for each entry, or is a matrix over all of them if `is_joint`."""

    inputs: Floats
    outputs: Floats
    middle: Floats
    is_joint: bool

    def times(self, gradient: Floats) -> Floats:
        white = self.inputs.T @ gradient @ self.outputs
        step = self.middle @ white.ravel() if self.is_joint else self.middle * white
        return self.inputs @ step.reshape(white.shape) @ self.outputs.T


def most_rows(width: int, outputs: int) -> int:
    rows = _ROW_VALUES / width
    if _is_joint(width, outputs):
        rows = min(rows, _JOINT_WORK / (width * outputs) ** 2)
    return int(min(max(rows, _FEWEST_ROWS), 2 * _ROW_VALUES / outputs**2))


def flat_rows(rows: Rows, row_loss: float) -> tuple[Floats, float, float]:
    """Finds the rows with a slope but no curvature, as under MAE or a saturated softmax.

    It also returns their share of the slope, and a curvature to assume for them: the least at
    which a parabola with the same slopes would stay above zero.
    """
    slopes = rows.slopes.astype(np.float64)
    squares = (slopes**2).sum(1)
    bends = np.einsum("ni,nij,nj->n", slopes, rows.hessians, slopes, optimize=True)
    implied = float(squares.mean()) / (2 * abs(row_loss)) if row_loss else 0.0
    # A row that is already fitted has no curvature either, and needs none.
    flat = (squares > _SLOPED * squares.mean()) & (bends < _FLAT * implied * squares)
    return flat.astype(np.float64), float(flat @ squares / (squares.sum() or 1)), implied


def preconditioner(
    inputs: Floats, hessians: Floats, penalties: Floats, is_whole: bool
) -> tuple[Preconditioner, Callable[[Floats], Floats] | None]:
    """Returns P = S Sᵀ, and the product with Sᵀ H S unless that is the identity.

    `penalties` has a curvature for each row of the weights; `is_whole` says that no row is missing.
    """
    gains, rotation = np.linalg.eigh(hessians.mean(0))
    gains, top = np.maximum(gains, 0.0), max(gains[-1], 1e-25)
    hessians = rotation.T @ hessians @ rotation
    curved = gains > 10 * _DAMPING * top
    # Each row counts by its own curvature, against the mean's.
    weights = np.einsum("nii->ni", hessians)[:, curved] @ (1 / gains[curved]) / max(1, curved.sum())

    width, is_joint = len(penalties), _is_joint(len(penalties), len(gains))
    rows, standard = _standardised(inputs, width, np.float64 if is_whole else inputs.dtype)
    penalty = standard.T * penalties @ standard
    # A sample tells little of the directions that it barely reaches.
    damping = top * (_DAMPING + (0.0 if is_whole else 0.01 * width / len(rows))) * np.eye(width)
    weighted = rows * np.sqrt(np.maximum(weights, 0.0) / len(rows))[:, None].astype(rows.dtype)
    moments = (weighted.T @ weighted).astype(np.float64)
    is_exact = is_joint or curved.sum() <= 1
    assumed = penalty * (1.0 if is_exact else _PENALTY_FACTOR)
    # One basis makes gain · moments + penalty diagonal, for every gain.
    basis = np.linalg.inv(np.linalg.cholesky(top * moments + assumed + damping)).T
    values, vectors = np.linalg.eigh(basis.T @ moments @ basis)
    basis = basis @ vectors
    middle = 1 / np.maximum(1 + np.outer(values, gains - top), _DAMPING)
    root = np.sqrt(middle)
    if is_joint:
        hessian = _whole_hessian(rows @ basis, hessians)
        hessian += np.kron(basis.T @ (penalty + damping) @ basis, np.eye(len(gains)))
        values, vectors = np.linalg.eigh(hessian * np.outer(root, root))
        half = root.reshape(-1, 1) * vectors / np.sqrt(np.maximum(values, _DAMPING))
        middle = half @ half.T

    def product(white: Floats) -> Floats:
        move = basis @ (root * white.reshape(root.shape))
        outputs = np.einsum("nij,nj->ni", hessians, rows @ move.astype(rows.dtype))
        image = rows.T @ outputs.astype(rows.dtype) / len(rows) + penalty @ move
        return (root * (basis.T @ image)).ravel()

    found = Preconditioner(standard @ basis, rotation, middle, is_joint)
    return found, None if is_exact else product


def _is_joint(width: int, outputs: int) -> bool:
    return outputs > 1 and width * outputs <= JOINT_ENTRIES


def _standardised(inputs: Floats, width: int, dtype: Any) -> tuple[Floats, Floats]:
    """Returns the rows in their units, with ones for a bias, and the matrix that does that."""
    columns = inputs.shape[1]
    mean = inputs.mean(0, dtype=np.float64) * (width > columns)
    rows, standard = np.ones((len(inputs), width), dtype), np.eye(width)
    np.subtract(inputs, mean.astype(dtype), out=rows[:, :columns])
    units = _units(rows[:, :columns], mean)
    rows[:, :columns] /= units.astype(dtype)
    standard[:columns, :columns] /= units
    standard[columns:, :columns] = -mean / units
    return rows, standard


def _units(centred: Floats, mean: Floats) -> Floats:
    """A third of a column's range, if that exceeds its deviation: a rare pixel is not blown up."""
    squares = np.einsum("ij,ij->j", centred, centred, dtype=float)
    reach = np.maximum(centred.max(0), -centred.min(0))
    own = np.maximum(np.sqrt(squares / len(centred)), reach / 3)
    varies = own > 1e-5 * np.abs(mean)  # Less is float32's rounding.
    usual = float(np.median(own[varies])) if varies.any() else 1.0
    # A column that one row dominates may only be showing the least of its values.
    own = np.where(squares < 2 * reach**2, np.maximum(own, usual), own)
    return np.where(varies, own, np.maximum(max(usual, 1 / 3), np.abs(mean)))


def _whole_hessian(rows: Floats, hessians: Floats) -> Floats:
    width, outputs = rows.shape[1], hessians.shape[1]
    whole = np.empty((width, outputs, width, outputs))
    for i, j in zip(*np.triu_indices(outputs), strict=True):
        whole[:, i, :, j] = whole[:, j, :, i] = (rows.T * hessians[:, i, j]) @ rows / len(rows)
    return whole.reshape(width * outputs, -1)
