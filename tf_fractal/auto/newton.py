"""A preconditioner for one linear layer, whose Hessian is known example by example.

The Hessian is the mean of x xᵀ ⊗ H over the inputs x, plus the penalty's. Here H is the Hessian of
one example's loss in the layer's outputs. The weights are one matrix, with the bias as its last
row; its number of rows is the *width*. An example's *slope* is its loss's gradient in the outputs.

A small layer gets the inverse of its whole Hessian. A larger one gets a Kronecker-factored
approximation, as in K-FAC, with one basis for the inputs and one for the outputs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tf_fractal.auto.linear_layer import Derivatives
from tf_fractal.checks import Floats

Product = Callable[[Floats], Floats]

JOINT_ENTRIES = 1024  # Up to so many weights get their whole Hessian.
# Added to each direction's variance, after standardising, so that repeated features do no harm.
_DAMPING = 1e-6
_SAMPLE_DAMPING = 0.01  # A sample tells little of the directions that it barely reaches.
# Where the outputs share one factor, it misjudges the weakest inputs most, so they are held back.
_PENALTY_FACTOR = 4.0
# Limits on the examples that a preconditioner is made from.
_MOST_VALUES = 2**23
_MOST_JOINT_WORK = 4e9
_FEWEST_EXAMPLES = 4096
# An example is flat if it has this share of the mean squared slope, but less of the curvature.
_LEAST_SLOPE = 1e-2
_MOST_CURVATURE = 1e-3


class Preconditioner(NamedTuple):
    """An approximate inverse of the Hessian.

    Attributes:
        inputs: The basis for the inputs.
        outputs: The basis for the outputs.
        middle: The inverse in those bases. It is a factor for each weight or, if `is_joint`, a
            matrix over all of them.
        is_joint: Whether it inverts the whole Hessian.
    """

    inputs: Floats
    outputs: Floats
    middle: Floats
    is_joint: bool

    def times(self, gradient: Floats) -> Floats:
        """Returns the preconditioned gradient."""
        whitened = self.inputs.T @ gradient @ self.outputs
        if self.is_joint:
            step = (self.middle @ whitened.ravel()).reshape(whitened.shape)
        else:
            step = self.middle * whitened
        return self.inputs @ step @ self.outputs.T


class FlatExamples(NamedTuple):
    """The examples whose loss has a slope but no curvature, as under MAE or a saturated softmax.

    Attributes:
        mask: 1 for each such example, and 0 for the others.
        share: Their share of the squared slopes.
        curvature: A curvature to assume for them: the least at which a parabola with the same
            slopes would stay above zero.
    """

    mask: Floats
    share: float
    curvature: float


def most_examples(width: int, outputs: int) -> int:
    """Returns how many examples a preconditioner can afford to be made from."""
    examples = _MOST_VALUES / width
    if _is_joint(width, outputs):
        examples = min(examples, _MOST_JOINT_WORK / (width * outputs) ** 2)
    examples = max(examples, _FEWEST_EXAMPLES)
    return int(min(examples, 2 * _MOST_VALUES / outputs**2))


def flat_examples(derivatives: Derivatives, mean_loss: float) -> FlatExamples:
    """Finds the examples that have a slope but no curvature."""
    slopes = derivatives.slopes.astype(np.float64)
    squares = (slopes**2).sum(1)
    along_slopes = np.einsum("ni,nij,nj->n", slopes, derivatives.hessians, slopes, optimize=True)
    curvature = float(squares.mean()) / (2 * abs(mean_loss)) if mean_loss else 0.0
    # An example that is already fitted has no curvature either, and needs none.
    has_slope = squares > _LEAST_SLOPE * squares.mean()
    is_flat = has_slope & (along_slopes < _MOST_CURVATURE * curvature * squares)
    share = float(is_flat @ squares / (squares.sum() or 1))
    return FlatExamples(is_flat.astype(np.float64), share, curvature)


def preconditioner(
    inputs: Floats, hessians: Floats, penalties: Floats, is_whole: bool
) -> tuple[Preconditioner, Product | None]:
    """Makes a preconditioner P = S Sᵀ for the Hessian A.

    Args:
        inputs: The layer's inputs, for each example.
        hessians: H, for each example.
        penalties: The regularizers' curvature, for each row of the weights.
        is_whole: Whether these are all of the examples, and not a sample.

    Returns:
        P, and a function that multiplies by Sᵀ A S. That is None if the product is the identity.
    """
    # The outputs' basis makes the mean of H diagonal, with its eigenvalues as the entries.
    eigenvalues, rotation = np.linalg.eigh(hessians.mean(0))
    top_eigenvalue = max(eigenvalues[-1], 1e-25)
    eigenvalues = np.maximum(eigenvalues, 0.0)
    hessians = rotation.T @ hessians @ rotation
    is_curved = eigenvalues > 10 * _DAMPING * top_eigenvalue

    width = len(penalties)
    is_joint = _is_joint(width, len(eigenvalues))
    is_exact = is_joint or is_curved.sum() <= 1
    features, scaling = _standardised(inputs, width, np.float64 if is_whole else inputs.dtype)
    moments = _weighted_moments(features, hessians, eigenvalues, is_curved)
    penalty = scaling.T * penalties @ scaling
    assumed_penalty = penalty if is_exact else penalty * _PENALTY_FACTOR
    sample_damping = 0.0 if is_whole else _SAMPLE_DAMPING * width / len(features)
    damping = top_eigenvalue * (_DAMPING + sample_damping) * np.eye(width)

    # The inputs' basis makes λ · moments + penalty diagonal, for every such eigenvalue λ.
    basis = np.linalg.inv(
        np.linalg.cholesky(top_eigenvalue * moments + assumed_penalty + damping)
    ).T
    variances, directions = np.linalg.eigh(basis.T @ moments @ basis)
    basis = basis @ directions
    middle = 1 / np.maximum(1 + np.outer(variances, eigenvalues - top_eigenvalue), _DAMPING)
    root = np.sqrt(middle)
    if is_joint:
        hessian = _whole_hessian(features @ basis, hessians)
        hessian += np.kron(basis.T @ (penalty + damping) @ basis, np.eye(len(eigenvalues)))
        middle = _inverse(hessian, root)

    def product(whitened: Floats) -> Floats:
        move = basis @ (root * whitened.reshape(root.shape))
        slopes = np.einsum("nij,nj->ni", hessians, features @ move.astype(features.dtype))
        gradient = features.T @ slopes.astype(features.dtype) / len(features) + penalty @ move
        return (root * (basis.T @ gradient)).ravel()

    result = Preconditioner(scaling @ basis, rotation, middle, is_joint)
    return result, None if is_exact else product


def _is_joint(width: int, outputs: int) -> bool:
    return outputs > 1 and width * outputs <= JOINT_ENTRIES


def _weighted_moments(
    features: Floats, hessians: Floats, eigenvalues: Floats, is_curved: Any
) -> Floats:
    """Returns the mean of x xᵀ, in which each example counts by its curvature over the mean's."""
    diagonals = np.einsum("nii->ni", hessians)[:, is_curved]
    weights = diagonals @ (1 / eigenvalues[is_curved]) / max(1, is_curved.sum())
    roots = np.sqrt(np.maximum(weights, 0.0) / len(features))
    weighted = features * roots[:, None].astype(features.dtype)
    return (weighted.T @ weighted).astype(np.float64)


def _inverse(hessian: Floats, scales: Floats) -> Floats:
    """Returns a damped inverse. `scales` brings the Hessian near the identity beforehand."""
    values, vectors = np.linalg.eigh(hessian * np.outer(scales, scales))
    half = scales.reshape(-1, 1) * vectors / np.sqrt(np.maximum(values, _DAMPING))
    return half @ half.T


def _standardised(inputs: Floats, width: int, dtype: Any) -> tuple[Floats, Floats]:
    """Returns the standardised inputs, with ones for any bias, and the matrix that gives them."""
    columns = inputs.shape[1]
    has_bias = width > columns
    mean = inputs.mean(0, dtype=np.float64) if has_bias else np.zeros(columns)
    features = np.ones((len(inputs), width), dtype)
    np.subtract(inputs, mean.astype(dtype), out=features[:, :columns])
    scales = _feature_scales(features[:, :columns], mean)
    features[:, :columns] /= scales.astype(dtype)

    scaling = np.eye(width)
    scaling[:columns, :columns] /= scales
    scaling[columns:, :columns] = -mean / scales
    return features, scaling


def _feature_scales(centred: Floats, mean: Floats) -> Floats:
    """Returns the scale of each feature: its deviation, or a third of its range if that is more.

    So a rarely lit pixel is not blown up.
    """
    squares = np.einsum("ij,ij->j", centred, centred, dtype=float)
    extremes = np.maximum(centred.max(0), -centred.min(0))
    scales = np.maximum(np.sqrt(squares / len(centred)), extremes / 3)
    varies = scales > 1e-5 * np.abs(mean)  # Less is float32's rounding.
    usual = float(np.median(scales[varies])) if varies.any() else 1.0
    # Where one example makes most of a feature's variance, unseen ones may be far larger.
    is_dominated = squares < 2 * extremes**2
    scales = np.where(is_dominated, np.maximum(scales, usual), scales)
    constant_scales = np.maximum(max(usual, 1 / 3), np.abs(mean))
    return np.where(varies, scales, constant_scales)


def _whole_hessian(features: Floats, hessians: Floats) -> Floats:
    """Returns the mean of x xᵀ ⊗ H."""
    width = features.shape[1]
    outputs = hessians.shape[1]
    whole = np.empty((width, outputs, width, outputs))
    for i, j in zip(*np.triu_indices(outputs), strict=True):
        block = (features.T * hessians[:, i, j]) @ features / len(features)
        whole[:, i, :, j] = block
        whole[:, j, :, i] = block
    return whole.reshape(width * outputs, -1)
