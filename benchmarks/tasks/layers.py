"""Layers that several of the tasks' networks need and Keras lacks."""

from typing import Any

from keras import layers, ops


class Positions(layers.Layer):
    def build(self, shape: tuple[int, ...]) -> None:
        self.table = self.add_weight(shape=shape[1:], initializer="uniform")

    def call(self, x: Any) -> Any:
        return x + self.table


def mean_over_words(x: Any, tokens: Any) -> Any:
    """Leaves out the padding, which is token 0."""
    return layers.GlobalAveragePooling1D()(x, mask=ops.not_equal(tokens, 0))
