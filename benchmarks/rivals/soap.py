"""SOAP, from Algorithms 3 and 4 of Vyas and others (arXiv 2409.11321), as a rival."""

import math
from typing import Any

import keras
from keras import ops


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """A kernel's inputs and outputs. Attention's have three axes, with the heads on either side."""
    size = math.prod(shape)
    if len(shape) == 3 and shape[0] >= shape[2] and shape[0] > shape[1]:
        return shape[0], size // shape[0]
    return size // shape[-1], shape[-1]


class SOAP(keras.optimizers.Optimizer):
    """Adam in the eigenbases of the running means of G Gᵀ and Gᵀ G, with the paper's constants.

    Vectors, and sides longer than `longest_side`, are not rotated. As in the authors' code, the
    first gradient only sets the bases, and their columns are kept in order of eigenvalue.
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
        self.beta, self.epsilon = beta, epsilon
        self.period, self.longest_side = period, longest_side

    def build(self, variables: list[Any]) -> None:
        if self.built:
            return
        super().build(variables)
        self._moments, self._factors, self._bases = [], [], []
        for variable in variables:
            is_matrix = len(variable.shape) > 1
            shape = matrix_shape(variable.shape) if is_matrix else variable.shape
            sides = {
                axis: (size, size)
                for axis, size in enumerate(shape)
                if is_matrix and 1 < size <= self.longest_side
            }
            self._moments.append([self.add_variable(shape), self.add_variable(shape)])
            self._factors.append({axis: self.add_variable(s) for axis, s in sides.items()})
            self._bases.append({axis: self.add_variable(s) for axis, s in sides.items()})

    def update_step(self, gradient: Any, variable: Any, learning_rate: Any) -> None:
        index = self._get_variable_index(variable)
        (momentum, squares), factors = self._moments[index], self._factors[index]
        bases = {axis: ops.convert_to_tensor(q) for axis, q in self._bases[index].items()}
        # The sum makes an embedding's gradient dense.
        gradient = ops.reshape(ops.add(ops.zeros(variable.shape), gradient), momentum.shape)

        count = ops.cast(self.iterations, "float32")
        share = (1 - self.beta) * ops.minimum(count, 1.0)
        first = momentum + share * (gradient - momentum)
        second = squares + share * (ops.square(_rotate(gradient, bases)) - squares)
        seen = 1 - self.beta ** ops.maximum(count, 1.0)
        step = _rotate(first, bases) / (ops.sqrt(second) + self.epsilon)
        step = _rotate(step, {axis: ops.transpose(q) for axis, q in bases.items()})
        self.assign_sub(
            variable, ops.reshape(learning_rate / ops.sqrt(seen) * step, variable.shape)
        )

        means = {}
        for axis, factor in factors.items():
            rows = ops.transpose(gradient) if axis else gradient
            means[axis] = self.beta * factor + (1 - self.beta) * rows @ ops.transpose(rows)
            self.assign(factor, means[axis])
        if bases:
            second, bases = self._renewed(second, means, bases)
        for axis, basis in bases.items():
            self.assign(self._bases[index][axis], basis)
        self.assign(momentum, first)
        self.assign(squares, second)

    def _renewed(self, squares: Any, factors: dict[int, Any], bases: dict[int, Any]) -> Any:
        def start() -> Any:
            return squares, {a: ops.flip(ops.eigh(_scaled(f))[1], 1) for a, f in factors.items()}

        def iterate() -> Any:
            ordered, renewed = squares, {}
            for axis, basis in bases.items():
                product = _scaled(factors[axis]) @ basis
                order = ops.argsort(-ops.sum(basis * product, axis=0))
                ordered = ops.take(ordered, order, axis)
                renewed[axis] = ops.qr(ops.take(product, order, 1))[0]
            return ordered, renewed

        return ops.cond(
            ops.equal(ops.mod(self.iterations, self.period), 0),
            lambda: ops.cond(ops.equal(self.iterations, 0), start, iterate),
            lambda: (squares, bases),
        )


def _rotate(matrix: Any, bases: dict[int, Any]) -> Any:
    for axis, basis in bases.items():
        matrix = matrix @ basis if axis else ops.transpose(basis) @ matrix
    return matrix


def _scaled(factor: Any) -> Any:
    """The same eigenvectors, within float32's range even where the gradient is huge or zero."""
    return factor / (ops.trace(factor) + 1e-30) + 1e-12 * ops.eye(factor.shape[0])
