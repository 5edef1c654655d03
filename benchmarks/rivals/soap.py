"""SOAP, from Algorithms 3 and 4 of Vyas and others (arXiv 2409.11321), as a rival."""

import math
from typing import Any

import keras
from keras import ops


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Returns the numbers of a kernel's inputs and outputs.

    Attention's kernels have three axes. The heads belong to the outputs in the query, key and
    value projections, and to the inputs in the output projection.
    """
    size = math.prod(shape)
    has_heads_in_outputs = len(shape) == 3 and shape[0] >= shape[2] and shape[0] > shape[1]
    if has_heads_in_outputs:
        return shape[0], size // shape[0]
    return size // shape[-1], shape[-1]


class SOAP(keras.optimizers.Optimizer):
    """Adam in the eigenbases of the running means of G Gᵀ and Gᵀ G, with the paper's constants.

    As in the authors' code, the first gradient only sets the bases, and their columns are kept in
    order of eigenvalue. Factors and bases are kept by axis: 0 for the inputs, 1 for the outputs.

    Args:
        learning_rate: A rate or a schedule.
        beta: The decay of both of Adam's moments, and of the factors.
        epsilon: The constant in Adam's denominator.
        period: The number of updates between refreshes of the bases.
        longest_side: A longer side of a matrix is not rotated. Nor is a vector.
    """

    def __init__(
        self,
        learning_rate: Any = 0.003,
        beta: float = 0.95,
        epsilon: float = 1e-8,
        period: int = 10,
        longest_side: int = 1000,
    ) -> None:
        super().__init__(learning_rate=learning_rate)
        self.beta = beta
        self.epsilon = epsilon
        self.period = period
        self.longest_side = longest_side

    def build(self, variables: list[Any]) -> None:
        """Creates each variable's moments, and a factor and a basis for each rotated side."""
        if self.built:
            return
        super().build(variables)
        self._moments = []
        self._factors = []
        self._bases = []
        for variable in variables:
            shape = variable.shape
            squares = {}
            if len(shape) > 1:
                shape = matrix_shape(shape)
                sides = enumerate(shape)
                squares = {axis: (n, n) for axis, n in sides if 1 < n <= self.longest_side}
            self._moments.append([self.add_variable(shape), self.add_variable(shape)])
            self._factors.append({axis: self.add_variable(squares[axis]) for axis in squares})
            self._bases.append({axis: self.add_variable(squares[axis]) for axis in squares})

    def update_step(self, gradient: Any, variable: Any, learning_rate: Any) -> None:
        """Takes Adam's step in the present bases, and then updates the factors and the bases."""
        index = self._get_variable_index(variable)
        momentum, velocity = self._moments[index]
        bases = {axis: ops.convert_to_tensor(basis) for axis, basis in self._bases[index].items()}
        # The sum makes an embedding's gradient dense.
        gradient = ops.reshape(ops.add(ops.zeros(variable.shape), gradient), momentum.shape)

        count = ops.cast(self.iterations, "float32")
        lerp_weight = (1 - self.beta) * ops.minimum(count, 1.0)  # It is 0 for the first gradient.
        new_momentum = momentum + lerp_weight * (gradient - momentum)
        new_velocity = velocity + lerp_weight * (ops.square(_rotate(gradient, bases)) - velocity)
        bias_correction = 1 - self.beta ** ops.maximum(count, 1.0)
        direction = _rotate(new_momentum, bases) / (ops.sqrt(new_velocity) + self.epsilon)
        inverses = {axis: ops.transpose(basis) for axis, basis in bases.items()}
        step = learning_rate / ops.sqrt(bias_correction) * _rotate(direction, inverses)
        self.assign_sub(variable, ops.reshape(step, variable.shape))

        factors = self._update_factors(index, gradient)
        if bases:
            new_velocity, bases = self._refreshed(new_velocity, factors, bases)
        for axis, basis in bases.items():
            self.assign(self._bases[index][axis], basis)
        self.assign(momentum, new_momentum)
        self.assign(velocity, new_velocity)

    def _update_factors(self, index: int, gradient: Any) -> dict[int, Any]:
        """Adds the gradient to a variable's running means of G Gᵀ and Gᵀ G, and returns them."""
        factors = {}
        for axis, factor in self._factors[index].items():
            matrix = gradient if axis == 0 else ops.transpose(gradient)
            factors[axis] = self.beta * factor + (1 - self.beta) * matrix @ ops.transpose(matrix)
            self.assign(factor, factors[axis])
        return factors

    def _refreshed(self, velocity: Any, factors: dict[int, Any], bases: dict[int, Any]) -> Any:
        """Returns the second moment and the bases, which change once in each period."""

        def decompose() -> Any:
            new_bases = {}
            for axis, factor in factors.items():
                _, eigenvectors = ops.eigh(_scaled(factor))
                new_bases[axis] = ops.flip(eigenvectors, 1)
            return velocity, new_bases

        def power_iteration() -> Any:
            reordered = velocity
            new_bases = {}
            for axis, basis in bases.items():
                product = _scaled(factors[axis]) @ basis
                order = ops.argsort(-ops.sum(basis * product, axis=0))
                reordered = ops.take(reordered, order, axis)
                new_bases[axis], _ = ops.qr(ops.take(product, order, 1))
            return reordered, new_bases

        return ops.cond(
            ops.equal(ops.mod(self.iterations, self.period), 0),
            lambda: ops.cond(ops.equal(self.iterations, 0), decompose, power_iteration),
            lambda: (velocity, bases),
        )


def _rotate(matrix: Any, bases: dict[int, Any]) -> Any:
    """Returns the matrix in the given bases."""
    if 0 in bases:
        matrix = ops.transpose(bases[0]) @ matrix
    if 1 in bases:
        matrix = matrix @ bases[1]
    return matrix


def _scaled(factor: Any) -> Any:
    """Returns a matrix with the same eigenvectors that is safe in float32, however it is scaled."""
    return factor / (ops.trace(factor) + 1e-30) + 1e-12 * ops.eye(factor.shape[0])
