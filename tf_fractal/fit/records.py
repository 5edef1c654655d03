"""The immutable records that pass between `fit` and the callbacks."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from tf_fractal.curvature.chunks import Chunk
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.steps.cycles import Place

# Stands in for the batch size when a custom step does not count examples.
TOKEN_WEIGHT = 2.0**-30


class Keep(enum.IntEnum):
    """What a listener wants held from before each step. It costs one copy of those variables."""

    NOTHING = 0
    MODEL = 1  # weights, batch statistics, recurrent states and dropout seeds
    EVERYTHING = 2  # the optimizer's state and the metrics too


class Batch(NamedTuple):
    """One element of `fit`'s data, with its weights, exactly as the training step gets it."""

    data: Any
    strategy: tf.distribute.Strategy

    @property
    def shares(self) -> list[Chunk]:
        """The part of each of this worker's replicas, some of which may be empty."""
        parts = [self.data]
        if self.strategy.num_replicas_in_sync > 1:
            parts = self.strategy.experimental_local_results(self.data)
        return [
            Chunk(*keras.utils.unpack_x_y_sample_weight(tf.nest.map_structure(_or_none, part)))
            for part in parts
        ]


def _or_none(leaf: Any) -> Any:
    """`tf.data` cannot carry None, so Keras wraps a missing input."""
    return None if isinstance(leaf, tf.experimental.Optional) else leaf


class Rate(NamedTuple):
    """The coming update's rate: its place's multiplier times `base`."""

    place: Place
    base: float | None = None  # None is the rate that the optimizer shows.
    guarded: bool = False  # The callback that set it will itself undo a bad cycle.
    undo: Callable[[], None] | None = None  # its way back to the weights it accepted


class Update(NamedTuple):
    """What the weights received, from one batch or from several accumulated ones."""

    step: int
    counter: int  # what a schedule was called with
    rate: float
    loss: float
    examples: float  # on all replicas together
    applied: bool = True


class Step(NamedTuple):
    """One batch's run through the training step."""

    counter: int  # batches that the optimizer had applied before it
    applied: bool  # False if loss scaling skipped it
    rate: float
    loss: float
    examples: float
    planned: Rate | None = None
    # The next three need the tap, which JAX and loops that bypass `train_function` do not have.
    batch: Batch | None = None
    before: Snapshot | None = None  # as much as the listeners' `keeps` ask for
    finite: bool = True  # whether those variables are still finite
    update: Update | None = None  # the update that this batch completed
    squares: Sequence[float] = ()  # each trainable weight's sum of squares after it, if kept
