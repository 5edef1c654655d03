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
    """The variables of which a listener wants a copy from before each step."""

    NOTHING = 0
    MODEL = 1  # weights, batch statistics and dropout seeds
    EVERYTHING = 2  # the optimizers' state and the metrics too


class StepBudget(NamedTuple):
    """How far training may go before a listener must see the model again.

    Steps within a budget may run back to back, with no Python between them.

    Attributes:
        steps: The most steps to make.
        loss: A loss above this ends the steps early, as does one that is not finite.
    """

    steps: float = math.inf
    loss: float = math.inf


class StepData(NamedTuple):
    """One element of `fit`'s data, exactly as the training step gets it.

    Attributes:
        data: The argument of the training step.
        parts: The part of each of this worker's replicas. It is empty if `data` cannot be read.
    """

    data: Any
    parts: Sequence[Any]

    @property
    def shards(self) -> list[Batch]:
        """Each replica's inputs, targets and sample weights. A shard may have no examples."""
        return [_as_batch(part) for part in self.parts]


def _as_batch(data: Any) -> Batch:
    data = keras.tree.map_structure(_unwrap_missing, data)
    if isinstance(data, tuple | list) and len(data) > 3:
        data = (data,)  # A custom step unpacks it in its own way.
    return Batch(*keras.utils.unpack_x_y_sample_weight(data))


def _unwrap_missing(leaf: Any) -> Any:
    """Returns None for a missing input, which Keras wraps since `tf.data` cannot carry None."""
    return None if is_tf(leaf, "experimental.Optional") else leaf


class PlannedRate(NamedTuple):
    """The learning rate that a callback has chosen for the coming update.

    Attributes:
        place: The update's place in its cycle. The rate is `place.multiplier * base`.
        base: The base rate, or None for the optimizer's own.
        guarded: Whether that callback undoes a bad cycle itself.
        undo: Goes back to the weights that the callback last accepted.
    """

    place: Place
    base: float | None = None
    guarded: bool = False
    undo: Callable[[], None] | None = None


class Update(NamedTuple):
    """One change of the weights, made from one batch or from several accumulated ones.

    Attributes:
        rate: The learning rate.
        loss: The mean loss of its batches.
        examples: The weight of that loss, summed over the batches. See `Step.examples`.
        applied: False if loss scaling has skipped too many batches in a row.
        batch_size: The examples in all of its batches, if they are known.
    """

    rate: float
    loss: float
    examples: float
    applied: bool = True
    batch_size: int | None = None


class Step(NamedTuple):
    """What was measured of one training step. On JAX, a whole execution is one step.

    Attributes:
        counter: The batches that the first optimizer in use had applied before this step.
        batches: How far the step moved the compiled optimizer's counter.
        applied: False if loss scaling skipped the step.
        rate: The learning rate.
        loss: The batch's own loss. Of several losses, it is the sum of their absolute values.
        losses: Each loss, by name.
        examples: The count that the loss tracker gained, on all replicas. As a rule it is the
            batch size. It is never zero, so that it can weigh a mean.
        has_finite_state: Whether the kept variables are finite. Under `PreconditionedSGD` the
            gradient must be finite too.
        squares: Each trainable weight's sum of squares, if any variables are kept.
        step_size: The step size of the first `PreconditionedSGD`, if there is one.
        planned: The rate that a callback chose, if one did.
        batch: The data. Of steps that ran back to back, only the last has it. A loop that
            bypasses `train_function` has none.
        before: The kept variables from before the step. Only a step with a `batch` has them.
        number: The number of the update that the step belongs to.
        update: The update that the step completed, if it did.
    """

    counter: int
    batches: int
    applied: bool
    rate: float
    loss: float
    losses: Mapping[str, float]
    examples: float
    has_finite_state: bool
    squares: Sequence[float]
    step_size: float | None = None
    planned: PlannedRate | None = None
    batch: StepData | None = None
    before: Snapshot | None = None
    number: int = 0
    update: Update | None = None

    @property
    def batch_size(self) -> int | None:
        """The examples in the batch, or None if a custom step does not count them."""
        count = round(self.examples)
        if count > 1:
            return count
        # A count of 1 may be one example, or a tracker that counts batches.
        if self.batch is not None and sum(shard.size for shard in self.batch.shards) == 1:
            return 1
        return None

    @property
    def is_finite(self) -> bool:
        """Whether the loss and the kept variables are all finite."""
        return self.has_finite_state and math.isfinite(self.loss)
