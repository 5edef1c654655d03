"""The interface between the tuner and whatever it trains."""

from typing import Protocol

from tf_fractal.fit.checkpoint import Comparison


class Landscape(Protocol):
    """What the tuner may ask of the thing being trained. `examples` caps the data to use."""

    @property
    def count(self) -> int: ...

    @property
    def may_lag(self) -> bool:
        """Whether its sample may miss a part of the data that training has since come to."""

    def loss(self) -> float: ...

    def squared_gradient(self, examples: int) -> float: ...

    def largest_curvature(self, examples: int) -> float: ...

    def curvature_along_move(self, examples: int) -> float:
        """Returns the curvature along the line from the kept weights to the current ones."""

    def compare(self, kept_loss: float) -> Comparison:
        """Scores the current weights on the data that gave the kept ones `kept_loss`."""

    def compare_afresh(self, kept_loss: float) -> Comparison:
        """Scores both on a sample that the latest batches have had their chance to be in."""

    def keep(self) -> None: ...

    def go_back(self) -> None: ...
