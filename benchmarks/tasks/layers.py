"""Layers that several of the tasks' networks need and Keras lacks."""

from typing import Any

from keras import layers, ops


class PositionEmbedding(layers.Layer):
    """Adds a learnt vector to each position of a sequence."""

    def build(self, shape: tuple[int, ...]) -> None:
        """Creates the vectors."""
        self.vectors = self.add_weight(shape=shape[1:], initializer="uniform")

    def call(self, x: Any) -> Any:
        """Returns the sequences with their positions' vectors added."""
        return x + self.vectors


def mean_over_tokens(x: Any, tokens: Any) -> Any:
    """Returns each sequence's mean vector, leaving out the padding, which is token 0."""
    return layers.GlobalAveragePooling1D()(x, mask=ops.not_equal(tokens, 0))
