"""The interface between the tuner and whatever it trains."""

from typing import Protocol

from tf_fractal.fit.checkpoint import Comparison


class TunableObjective(Protocol):
    """A loss that the tuner can measure at the current weights, and a checkpoint to go back to.

    The checkpoint's weights are called the kept weights. A method that takes `examples` measures
    on a sample of at most that many.
    """

    @property
    def count(self) -> int:
        """The number of examples in the data."""

    @property
    def may_lag(self) -> bool:
        """Whether the measured sample may lack a part of the data that training has reached."""

    def loss(self) -> float:
        """Returns the loss at the current weights."""

    def squared_gradient(self, examples: int) -> float:
        """Returns the squared norm of the gradient at the current weights."""

    def largest_curvature(self, examples: int) -> float:
        """Returns the largest eigenvalue of the Hessian at the current weights."""

    def curvature_along_move(self, examples: int) -> float:
        """Returns the curvature along the line from the kept weights to the current ones."""

    def compare(self, kept_loss: float) -> Comparison:
        """Scores the current weights on the data that gave the kept ones `kept_loss`."""

    def compare_on_new_sample(self, kept_loss: float) -> Comparison:
        """Scores both sets of weights on a new sample, which may include the latest batches."""

    def keep(self) -> None:
        """Saves the current weights as the kept ones."""

    def go_back(self) -> None:
        """Restores the kept weights."""
