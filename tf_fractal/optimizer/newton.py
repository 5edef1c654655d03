"""Factors for a model that is one linear layer, whose Hessian is known row by row.

The Hessian is the mean of x xᵀ ⊗ H over the rows x, plus the penalty's. Here H is the Hessian of
one example's loss in the layer's outputs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tf_fractal.checks import Floats
from tf_fractal.optimizer.blocks import Block
from tf_fractal.optimizer.exact import DAMPING, make_linear, sample_damping
from tf_fractal.optimizer.heads import flat_rows
from tf_fractal.optimizer.moments import Moments
from tf_fractal.optimizer.penalties import penalty_curvature
from tf_fractal.optimizer.probe import Reading

_ROW_VALUES, _JOINT_WORK, _FEWEST_ROWS = 2**23, 4e9, 4096
_VANISHED = 1e-25
# Where the outputs share one factor, it misjudges the weakest inputs most, so they are held back.
_PENALTY_FACTOR = 4.0


def most_rows(block: Block) -> int:
    rows = _ROW_VALUES / block.size[0]
    if block.shape.joint:
        rows = min(rows, _JOINT_WORK / np.prod(block.size) ** 2)
    return int(max(rows, _FEWEST_ROWS))


def refresh(block: Block, reading: Reading, summed: bool) -> Callable[[Floats], Floats] | None:
    """Sets P = S Sᵀ. Returns the product with Sᵀ H S, or None if that is the identity."""
    slopes, (rows,) = reading.slopes[0], reading.inputs[0]
    assert slopes is not None and slopes.hessians is not None
    flat, implied = flat_rows(slopes, reading, summed)
    hessians = slopes.hessians + implied * flat[:, None, None] * np.eye(block.size[1])
    hessians *= reading.examples if summed else 1.0
    gains, rotation = np.linalg.eigh(hessians.mean(0))
    gains, top = np.maximum(gains, 0.0), max(gains[-1], _VANISHED)
    hessians = rotation.T @ hessians @ rotation
    curved = gains > 10 * DAMPING * top
    # Each row counts by its own curvature, against the mean's.
    weights = np.einsum("nii->ni", hessians)[:, curved] @ (1 / gains[curved]) / max(1, curved.sum())

    is_whole = reading.kept == reading.examples
    rows, standard = _standardised(block, rows, np.float64 if is_whole else rows.dtype)
    penalties = [penalty_curvature(block.kernel)] * block.shape.rows
    penalties += [] if block.bias is None else [penalty_curvature(block.bias)]
    penalty = standard.T * penalties @ standard
    damping = top * sample_damping(block.shape.rows, len(rows), is_whole) * np.eye(len(standard))
    weighted = rows * np.sqrt(np.maximum(weights, 0.0) / len(rows))[:, None].astype(rows.dtype)
    inputs = (weighted.T @ weighted).astype(np.float64)
    is_exact = block.shape.joint or curved.sum() <= 1
    assumed = penalty * (1.0 if is_exact else _PENALTY_FACTOR)
    # One basis makes gain · inputs + penalty diagonal, for every gain.
    basis = np.linalg.inv(np.linalg.cholesky(top * inputs + assumed + damping)).T
    values, vectors = np.linalg.eigh(basis.T @ inputs @ basis)
    basis = basis @ vectors
    inverse = 1 / np.maximum(1 + np.outer(values, gains - top), DAMPING)
    block.write(whitening=standard @ basis)
    if block.shape.rotated:
        block.write(rotation=rotation)
    root = np.sqrt(inverse)

    if block.shape.joint:
        hessian = _whole_hessian(rows @ basis, hessians)
        hessian += np.kron(basis.T @ (penalty + damping) @ basis, np.eye(len(gains)))
        values, vectors = np.linalg.eigh(hessian * np.outer(root, root))
        joint = root.reshape(-1, 1) * vectors / np.sqrt(np.maximum(values, DAMPING))
        make_linear(block, 1.0)
        block.write(joint=joint @ joint.T)
        return None
    make_linear(block, inverse)
    if is_exact:
        return None

    def product(white: Floats) -> Floats:
        move = basis @ (root * white.reshape(block.size))
        outputs = np.einsum("nij,nj->ni", hessians, rows @ move.astype(rows.dtype))
        image = rows.T @ outputs.astype(rows.dtype) / len(rows) + penalty @ move
        return (root * (basis.T @ image)).ravel()

    return product


def _standardised(block: Block, rows: Floats, dtype: Any) -> tuple[Floats, Floats]:
    """Returns the rows in their units, with ones for the bias, and the matrix that does that."""
    moments, width = Moments(block.bias is not None, rank=0), rows.shape[1]
    moments.add(rows, 0)
    units, scaled = moments.units(), np.ones((len(rows), block.size[0]), dtype)
    np.subtract(rows, moments.mean.astype(dtype), out=scaled[:, :width])
    scaled[:, :width] /= units.astype(dtype)
    standard = np.diag(1 / units)
    if block.bias is None:
        return scaled, standard
    return scaled, np.block([[standard, np.zeros((width, 1))], [-moments.mean / units, 1.0]])


def _whole_hessian(rows: Floats, hessians: Floats) -> Floats:
    width, outputs = rows.shape[1], hessians.shape[1]
    whole = np.empty((width, outputs, width, outputs))
    for i, j in zip(*np.triu_indices(outputs), strict=True):
        whole[:, i, :, j] = whole[:, j, :, i] = (rows.T * hessians[:, i, j]) @ rows / len(rows)
    return whole.reshape(width * outputs, -1)
