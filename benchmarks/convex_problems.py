"""Small convex problems, each as a Keras model and, independently, in float64 NumPy."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import optimize, special
from sklearn import datasets

from benchmarks import common
from tf_fractal.checks import Floats

_CLASSIFIER_L2 = 5e-4


@dataclasses.dataclass
class Problem:
    """A linear model that starts at zero: least squares, or softmax regression with an L2 penalty.

    In NumPy, the weights are one matrix: the kernel, with the biases as its last row.

    Attributes:
        name: The data set, and how it is scaled.
        x: The features.
        y: The targets.
        classes: The number of classes, or 0 for least squares.
        l2: The penalty on the kernel and the biases.
        shape: The shape of the matrix of weights.
    """

    name: str
    x: Any
    y: Any
    classes: int = 0

    def __post_init__(self) -> None:
        self.x = self.x.astype("float32")
        if self.classes:
            self.y = self.y.astype("int32")
            self.l2 = _CLASSIFIER_L2
            self._targets = np.eye(self.classes)[self.y]
        else:
            self.y = self.y.astype("float32")
            self.l2 = 0.0
            self._targets = self.y[:, None]
        self._features = np.column_stack([self.x, np.ones(len(self.x))]).astype("float64")
        self.shape = (self._features.shape[1], self._targets.shape[1])

    def model(self, scale: float = 1.0, optimizer: Any = None) -> keras.Model:
        """Returns the compiled model, with its loss times `scale`. The default optimizer is SGD."""
        penalty = keras.regularizers.L2(self.l2 * scale)
        dense = keras.layers.Dense(
            self.shape[1],
            kernel_initializer="zeros",
            kernel_regularizer=penalty,
            bias_regularizer=penalty,
        )
        model = keras.Sequential([keras.Input(self.x.shape[1:]), dense])
        loss = common.cross_entropy() if self.classes else "mse"
        if optimizer is None:
            optimizer = keras.optimizers.SGD()
        model.compile(optimizer, loss, loss_weights=[scale])
        return model

    def full_batches(self) -> tf.data.Dataset:
        """Returns the whole training set as one batch, repeated without end."""
        return common.batches((self.x, self.y), len(self.x))

    def loss(self, weights: Any) -> float:
        """Returns the loss at the weights, in float64."""
        loss, _ = self.loss_and_gradient(np.asarray(weights, "float64"))
        return loss

    def loss_and_gradient(self, weights: Floats) -> tuple[float, Floats]:
        """Returns the loss at the weights, and its gradient."""
        outputs = self._features @ weights
        if self.classes:
            log_probabilities = special.log_softmax(outputs, axis=1)
            total = -(log_probabilities * self._targets).sum()
            output_gradient = np.exp(log_probabilities) - self._targets
        else:
            residuals = outputs - self._targets
            total = (residuals**2).sum()
            output_gradient = 2 * residuals
        loss = total / len(outputs) + self.l2 * (weights**2).sum()
        gradient = self._features.T @ output_gradient / len(outputs) + 2 * self.l2 * weights
        return float(loss), gradient

    def largest_curvature(self) -> float:
        """Returns the Hessian's largest eigenvalue at zero, without the penalty."""
        gram_eigenvalue = np.linalg.norm(self._features, 2) ** 2 / len(self.x)
        if self.classes:
            return float(gram_eigenvalue / self.classes)
        return float(2 * gram_eigenvalue)

    def optimum(self) -> float:
        """Returns the least loss. L-BFGS finds it in whitened coordinates, where it is accurate."""
        gram = self._features.T @ self._features / len(self.x) + 1e-3 * np.eye(self.shape[0])
        whiten = np.linalg.inv(np.linalg.cholesky(gram)).T

        def objective(flat: Floats) -> tuple[float, Floats]:
            loss, gradient = self.loss_and_gradient(whiten @ flat.reshape(self.shape))
            return loss, (whiten.T @ gradient).ravel()

        options = {"ftol": 0, "gtol": 1e-12, "maxcor": 50}
        start = np.zeros(self.shape).ravel()
        solution = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
        return float(solution.fun)


def problems() -> Iterator[Problem]:
    """Yields problems on scikit-learn's small data sets, most with unscaled features."""

    def standardised(x: Any) -> Any:
        return (x - x.mean(0)) / x.std(0)

    cancer = datasets.load_breast_cancer()
    wine = datasets.load_wine()
    diabetes = datasets.load_diabetes(scaled=False)
    iris = datasets.load_iris()
    digits = datasets.load_digits()
    yield Problem("digits, unscaled", digits.data, digits.target, classes=10)
    yield Problem("iris, unscaled", iris.data, iris.target, classes=3)
    yield Problem(
        "breast cancer, standardised", standardised(cancer.data), cancer.target, classes=2
    )
    yield Problem("diabetes regression, standardised", standardised(diabetes.data), diabetes.target)
    yield Problem("iris petal width regression, unscaled", iris.data[:, :3], iris.data[:, 3])
    yield Problem("diabetes regression, unscaled", diabetes.data, diabetes.target)
    yield Problem("wine, unscaled", wine.data, wine.target, classes=3)
    yield Problem("breast cancer, unscaled", cancer.data, cancer.target, classes=2)
