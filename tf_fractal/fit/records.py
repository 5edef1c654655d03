"""The immutable records that pass between `fit` and the callbacks."""

import enum
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import keras

from tf_fractal.data.batch import Batch
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.lazy import is_tf
from tf_fractal.steps.cycles import Place

Logs = dict[str, Any]


class Keep(enum.IntEnum):
    """What a listener wants held from before each step. It costs one copy of those variables."""

    NOTHING = 0
    MODEL = 1  # weights, batch statistics and dropout seeds
    EVERYTHING = 2  # the optimizers' state and the metrics too


class StepBudget(NamedTuple):
    """How far training may run on before a listener must see the model and the batch."""

    steps: float = math.inf
    loss: float = math.inf  # It stops at a loss above this, and at any that is not finite.


class StepData(NamedTuple):
    """One element of `fit`'s data, with its weights, exactly as the training step gets it."""

    data: Any
    parts: Sequence[Any]  # the same, for each of this worker's replicas; none if it is opaque

    @property
    def shards(self) -> list[Batch]:
        """Each replica's inputs, targets and weights. Some may have no rows."""
        return [_unpacked(keras.tree.map_structure(_or_none, part)) for part in self.parts]


def _or_none(leaf: Any) -> Any:
    """`tf.data` cannot carry None, so Keras wraps a missing input."""
    return None if is_tf(leaf, "experimental.Optional") else leaf


def _unpacked(data: Any) -> Batch:
    is_custom = isinstance(data, tuple | list) and len(data) > 3
    return Batch(*keras.utils.unpack_x_y_sample_weight((data,) if is_custom else data))


class PlannedRate(NamedTuple):
    """The coming update's rate: its place's multiplier times `base`."""

    place: Place
    base: float | None = None  # None is the rate that the optimizer shows.
    guarded: bool = False  # The callback that set it will itself undo a bad cycle.
    undo: Callable[[], None] | None = None  # its way back to the weights it accepted


class Update(NamedTuple):
    """What the weights received, from one batch or from several accumulated ones."""

    rate: float
    loss: float
    examples: float  # on all replicas together
    applied: bool = True  # False if loss scaling has skipped too many batches in a row
    batch_size: int | None = None  # as a step's


class Step(NamedTuple):
    """One batch's run through the training step; on JAX, one execution's."""

    counter: int  # the batches that the first optimizer in use had applied before it
    batches: int  # how far it moved the compiled optimizer's counter
    applied: bool  # False if loss scaling skipped it
    rate: float
    loss: float  # Of several losses, it is the sum of their sizes; of none, zero.
    losses: Mapping[str, float]
    examples: float
    has_finite_state: (
        bool  # whether the kept variables are, and the gradient under `PreconditionedSGD`
    )
    squares: Sequence[float]  # each trainable weight's sum of squares, if kept
    step_size: float | None = None  # that of the first `PreconditionedSGD`, if there is one
    planned: PlannedRate | None = None
    # Only the last step of a run has the next two, and none in a loop without `train_function`.
    batch: StepData | None = None
    before: Snapshot | None = None  # as much as the listeners' `keeps` ask for
    number: int = 0  # of the update that it belongs to
    update: Update | None = None  # the update that it completed

    @property
    def batch_size(self) -> int | None:
        """None if a custom step counts batches, or nothing, in place of examples."""
        if self.examples > 1.5:
            return round(self.examples)
        return 1 if self.batch and sum(share.size for share in self.batch.shards) == 1 else None

    @property
    def is_finite(self) -> bool:
        return self.has_finite_state and math.isfinite(self.loss)
