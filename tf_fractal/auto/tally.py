"""What measuring has cost, in gradient passes over the training data."""

from tf_fractal.auto.source import Source

LOSS, GRADIENT, PRODUCT = 0.5, 1.0, 2.0


class Tally:
    """Counts in examples while a `fit` lasts, since the data's size may not be known yet."""

    def __init__(self, passes: float = 0.0) -> None:
        self._passes, self._examples = passes, 0.0
        self._source: Source | None = None

    @property
    def passes(self) -> float:
        return self._passes + (self._examples / self._source.count if self._source else 0.0)

    def follow(self, source: Source | None) -> None:
        self._passes, self._examples, self._source = self.passes, 0.0, source

    def add(self, passes: float) -> None:
        self._passes += passes

    def charge(self, cost: float, examples: float) -> None:
        self._examples += cost * examples
