"""The state that the rule keeps from one update to the next: its records, keys and first values.

The state is a flat mapping from keys to arrays, by variable and field. A record of small fields
shares one array, since Keras pays for each variable at every step. The keys and the records' field
names are stored in files, so they must not change.

In a bucket each field has a first axis for the layers. A matrix has the bias as its first row.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tf_fractal.optimizer.backends import Tensor
from tf_fractal.optimizer.clock import Clock, TrainingPlan
from tf_fractal.optimizer.layouts import Block, Kind
from tf_fractal.optimizer.settings import RANK

State = Mapping[str, Tensor]


class GradientScale(NamedTuple):
    """Holds the size of the whole model's gradient.

    Attributes:
        norm: n, the running mean of its norm after clipping.
        unit: The unit in which momenta are stored, so that their squares fit in float32.
    """

    norm: Tensor = 0.0
    unit: Tensor = 0.0


class InputStatistics(NamedTuple):
    """Holds the moments of a layer's inputs, up to one common factor, with a number for each row.

    Attributes:
        energy: ε, the mean square.
        cross: χ, the mean product with the bias's input, which is always 1.
        mean: μ, the mean.
        variance: v, the variance.
        inverse_unit: 1/σ, where σ is the damped standard deviation.
    """

    energy: Tensor
    cross: Tensor
    mean: Tensor
    variance: Tensor
    inverse_unit: Tensor


class Factor(NamedTuple):
    """Holds a low-rank preconditioner for one side of a matrix, whose covariance has a trace of 1.

    Attributes:
        basis: U, the covariance's strongest directions, as orthonormal columns.
        sketch: Y, the running mean of the covariance times the basis.
        shrinkage: The preconditioner's eigenvalue along each direction, minus 1, as a row.
    """

    basis: Tensor
    sketch: Tensor
    shrinkage: Tensor


class LayerScalars(NamedTuple):
    """Holds the statistics of a layer that are single numbers.

    Attributes:
        first_rms: The root mean square of the kernel at the first update.
        pretrained: τ, from 0 if that kernel was random to 1 if it was trained.
        has_live_bias: h, which is 1 if the bias affects the loss, and otherwise 0.
        radial_share: u, how much the columns' scales affect the loss. It is 0 under a batch norm.
        power: π, the running mean square of the whitened direction.
        gain: γ, the share of the learning rate that the layer takes.
        agreement: ā, the running mean of the cosine between the gradient and the momentum.
        radial_sign: ρ, from 1 if the gradients ask for smaller weights to -1 if for larger.
    """

    first_rms: Tensor
    pretrained: Tensor
    has_live_bias: Tensor
    radial_share: Tensor
    power: Tensor
    gain: Tensor
    agreement: Tensor
    radial_sign: Tensor


class LayerStatistics(NamedTuple):
    """Holds the state of a matrix, apart from its momentum and its average.

    Attributes:
        inputs: The means and variances of its inputs.
        left: The factor that whitens its inputs, or None if they are not whitened.
        right: The factor that whitens its outputs' gradients, or None.
        scalars: Its single numbers.
    """

    inputs: InputStatistics
    left: Factor | None
    right: Factor | None
    scalars: LayerScalars


class AdamState(NamedTuple):
    """Holds the state of a vector, such as a normalization layer's scales.

    Attributes:
        momentum: M, the running mean of the gradient.
        velocity: V, the running mean of its square.
        gain: γ, the share of the learning rate that the vector takes.
    """

    momentum: Tensor
    velocity: Tensor
    gain: Tensor


# An array whose key ends in one of these words holds that record's fields along its last axis.
RECORDS: dict[str, Any] = {
    "clock": Clock,
    "plan": TrainingPlan,
    "scale": GradientScale,
    "inputs": InputStatistics,
    "scalars": LayerScalars,
}
HOST_KEYS = ("clock", "plan")  # PyTorch keeps these arrays on the host.


def state_key(index: int, field: str) -> str:
    """Returns the key of one field of the variable with this index."""
    return f"variable_{index}_{field}"


def whitened_sides(block: Block) -> dict[str, int]:
    """Returns the size of each side of a block that has a factor, under "left" or "right"."""
    if block.kind is Kind.KERNEL:
        return {"left": block.rows, "right": block.outputs}
    if block.kind is Kind.EMBEDDING:
        return {"right": block.outputs}
    return {}


def initial_statistics(block: Block) -> dict[str, np.ndarray]:
    """Returns a block's statistics before any update, by field."""
    if block.kind is Kind.VECTOR:
        return {"gain": np.zeros((1, 1))}
    fields: dict[str, np.ndarray] = {
        "inputs": np.zeros((1 + block.inputs, len(InputStatistics._fields))),
        "scalars": np.zeros((1, len(LayerScalars._fields))),
    }
    for side, size in whitened_sides(block).items():
        basis = _random_basis(size)
        if side == "left" and block.bias is None:
            basis = np.pad(basis, [(1, 0), (0, 0)])  # The matrix still has a row for a bias.
        fields[f"{side}_basis"] = basis
        fields[f"{side}_sketch"] = np.zeros(basis.shape)
        fields[f"{side}_shrinkage"] = np.zeros((1, basis.shape[1]))
    return fields


@functools.lru_cache(16)
def _random_basis(size: int) -> np.ndarray:
    """Returns up to `RANK` orthonormal columns, which are the same on every replica."""
    gaussian = np.random.default_rng(0).normal(size=(size, min(size, RANK)))
    basis, _ = np.linalg.qr(gaussian)
    return basis
