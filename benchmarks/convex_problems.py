"""Small convex problems, each as a Keras model and, independently, in float64 NumPy."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from scipy import optimize, special
from sklearn import datasets

from tf_fractal.checks import Floats


@dataclasses.dataclass
class Problem:
    """A linear model from zero: least squares, or softmax regression with an L2 penalty."""

    name: str
    x: Any
    y: Any
    classes: int = 0

    def __post_init__(self) -> None:
        self.x = self.x.astype("float32")
        self.y = self.y.astype("int32" if self.classes else "float32")
        self.l2 = 5e-4 if self.classes else 0.0
        self._features = np.column_stack([self.x, np.ones(len(self.x))]).astype("float64")
        self._targets = np.eye(self.classes)[self.y] if self.classes else self.y[:, None]
        self.shape = (self._features.shape[1], self.classes or 1)

    def model(self, scale: float = 1.0, optimizer: Any = None) -> keras.Model:
        penalty = keras.regularizers.L2(self.l2 * scale)
        dense = keras.layers.Dense(
            self.shape[1],
            kernel_initializer="zeros",
            kernel_regularizer=penalty,
            bias_regularizer=penalty,
        )
        model = keras.Sequential([keras.Input(self.x.shape[1:]), dense])
        loss = (
            keras.losses.SparseCategoricalCrossentropy(from_logits=True) if self.classes else "mse"
        )
        model.compile(optimizer or keras.optimizers.SGD(), loss, loss_weights=[scale])
        return model

    def loss_and_gradient(self, weights: Floats) -> tuple[float, Floats]:
        outputs = self._features @ weights
        if self.classes:
            logs = special.log_softmax(outputs, axis=1)
            total, errors = -(logs * self._targets).sum(), np.exp(logs) - self._targets
        else:
            total, errors = ((outputs - self._targets) ** 2).sum(), 2 * (outputs - self._targets)
        loss = total / len(outputs) + self.l2 * (weights**2).sum()
        return float(loss), self._features.T @ errors / len(outputs) + 2 * self.l2 * weights

    def largest_curvature(self) -> float:
        """At the start."""
        top = np.linalg.norm(self._features, 2) ** 2 / len(self.x)
        return float(top / self.classes if self.classes else 2 * top)

    def optimum(self) -> float:
        """Solves in whitened coordinates, where the features' scales do no harm."""
        gram = self._features.T @ self._features / len(self.x) + 1e-3 * np.eye(self.shape[0])
        whiten = np.linalg.inv(np.linalg.cholesky(gram)).T

        def objective(flat: Floats) -> tuple[float, Floats]:
            loss, gradient = self.loss_and_gradient(whiten @ flat.reshape(self.shape))
            return loss, (whiten.T @ gradient).ravel()

        options = {"ftol": 0, "gtol": 1e-12, "maxcor": 50}
        start = np.zeros(self.shape).ravel()
        return float(
            optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).fun
        )


def problems() -> Iterator[Problem]:
    def standardised(x: Any, y: Any) -> tuple[Any, Any]:
        return (x - x.mean(0)) / x.std(0), y

    cancer, wine = datasets.load_breast_cancer(return_X_y=True), datasets.load_wine(return_X_y=True)
    diabetes = datasets.load_diabetes(return_X_y=True, scaled=False)
    iris = datasets.load_iris(return_X_y=True)
    pixels, digits = datasets.load_digits(return_X_y=True)
    yield Problem("digits, unscaled", pixels, digits, classes=10)
    yield Problem("iris, unscaled", iris[0], iris[1], classes=3)
    yield Problem("breast cancer, standardised", *standardised(*cancer), classes=2)
    yield Problem("diabetes regression, standardised", *standardised(*diabetes))
    yield Problem("iris petal width regression, unscaled", iris[0][:, :3], iris[0][:, 3])
    yield Problem("diabetes regression, unscaled", diabetes[0], diabetes[1])
    yield Problem("wine, unscaled", wine[0], wine[1], classes=3)
    yield Problem("breast cancer, unscaled", cancer[0], cancer[1], classes=2)
