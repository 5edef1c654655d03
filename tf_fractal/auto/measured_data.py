"""The data that `AutoFractal` measures on in one `fit`, and what that has cost."""

import collections
import math
import warnings

import keras
import numpy as np

from tf_fractal.data.batch import Batch
from tf_fractal.data.chunks import Chunks
from tf_fractal.fit.batch_sample import BatchSample
from tf_fractal.fit.optimizers import accumulation_steps, inner_optimizer
from tf_fractal.fit.progress import FitProgress
from tf_fractal.workers import workers_of

# What a loss, a gradient and a Hessian-vector product each cost, in gradients.
LOSS = 0.5
GRADIENT = 1.0
PRODUCT = 2.0


class MeasuredData:
    """A sample of the training batches, or given data for as long as it is like them.

    Args:
        model: The compiled model.
        progress: How far its `fit` has come.
        given: Data that the user gave to measure on.
        chunk_size: The most examples that a measurement holds at once.
        seed: Fixes the samples.

    Attributes:
        given: That data, or None if there is none or it has proved unlike the training data.
        sample: The sample of the training batches.
        shards: This worker's part of the coming batch.
        batch_size: The examples in an epoch's first batch, on all workers. It is None in a loop
            that shows no batches.
        accumulation: The batches in one update.
        version: Rises whenever a loss on `chunks()` stops being comparable with earlier ones.
    """

    def __init__(
        self,
        model: keras.Model,
        progress: FitProgress,
        given: Chunks | None,
        chunk_size: int | None,
        seed: int,
    ) -> None:
        self.given = given
        self.seed = seed
        self.workers = workers_of(model)
        self.sample = BatchSample(model, self.workers, chunk_size, seed)
        self.shards: list[Batch] = []
        self.batch_size: int | None = None
        self.accumulation = accumulation_steps(inner_optimizer(model))
        self.version = 0
        self._progress = progress
        self._is_batch_size_sure = False
        self._update_sizes = collections.deque[int](maxlen=self.accumulation)  # of its batches
        self._epoch_examples = 0.0
        self._longest_epoch = 0.0
        self._cost = 0.0  # It is kept in examples, since the data's size may not be known yet.

    @property
    def update_size(self) -> int:
        """The examples in one update, or 0 if no batch can be seen."""
        return (self.batch_size or 0) * self.accumulation

    @property
    def batch_share(self) -> float:
        """The size of the coming update's shortest batch, as a share of a full batch."""
        shortest = min(self._update_sizes, default=0)
        if not shortest or not self.batch_size:
            return 1.0
        return min(shortest / self.batch_size, 1.0)

    @property
    def count(self) -> int:
        """The examples in one pass over the training data, or in as much as has been seen."""
        if self.given is not None:
            return self.given.count
        update_size = self.update_size or self.accumulation
        if not self.sample.varies:
            return update_size
        planned = (self._progress.batches_per_epoch or 0) * (self.batch_size or 1)
        epoch = self._longest_epoch or planned or self._epoch_examples
        return round(max(update_size, epoch))

    @property
    def passes(self) -> float:
        """The cost so far, in gradient passes over the training data."""
        return self._cost / self.count

    @property
    def may_lag(self) -> bool:
        """Whether the sample was drawn before all of the data had been seen."""
        epoch = self._progress.batches_per_epoch or math.inf
        return self.given is None and self.sample.drawn_at < epoch

    def charge(self, cost: float, examples: float) -> None:
        """Books a measurement on so many examples, each at `cost` gradients."""
        self._cost += cost * examples

    def before_step(self, shards: list[Batch]) -> None:
        """Takes note of the batch that is about to be trained on."""
        self.shards = shards
        size = int(self.workers.total(sum(shard.size for shard in shards)))
        self._update_sizes.append(size)
        is_first_of_epoch = self._progress.is_at_epoch_start
        if self.batch_size is None or (is_first_of_epoch and not self._is_batch_size_sure):
            self.batch_size = size
            # A run that resumes within an epoch may begin with its last, short batch.
            self._is_batch_size_sure = is_first_of_epoch
            self._check_given(self.batch_size)
        if self.given is None:
            if self._progress.batches_seen < self.accumulation:
                self.version += 1  # The first update's data is still growing.
            self.sample.before_step(shards)

    def resume(self, batch_size: int | None) -> None:
        """Takes the earlier run's batch size, unless an epoch's first batch has shown it."""
        if self.batch_size and batch_size and not self._is_batch_size_sure:
            self.batch_size = max(self.batch_size, batch_size)

    def after_step(self, batch_size: int | None, is_finite: bool) -> None:
        """Counts the batch that was trained on, and offers it to the sample if it was sound."""
        self._epoch_examples += batch_size or self.batch_size or 1
        if self.given is None and is_finite:
            self.sample.offer(self.shards)

    def end_epoch(self, is_whole: bool) -> None:
        """Learns the data's size from a whole epoch."""
        seen = self._epoch_examples
        self._epoch_examples = 0.0
        if not is_whole:
            return
        self._longest_epoch = max(self._longest_epoch, seen)
        if self.given is None or not self.batch_size or seen >= self.given.count:
            return
        missing = self.given.count - seen
        is_remainder_dropped = seen % self.batch_size == 0 and missing < self.batch_size
        if not is_remainder_dropped:
            self._drop_given(_describe_shortfall(seen, self.given.count))

    def refresh(self, force: bool = False) -> None:
        """Draws a new sample if the last is out of date. See `BatchSample.draw`."""
        if self.sample.draw(force):
            self.version += 1

    def chunks(self) -> Chunks:
        """Returns the data to measure on."""
        return self.sample.chunks() if self.given is None else self.given

    def spread_over_batch(self, examples: int) -> Chunks:
        """Returns up to so many examples of the coming batch, alike however it is sharded."""
        workers = self.workers
        own_sizes = np.zeros(workers.count)
        own_sizes[workers.index] = sum(shard.size for shard in self.shards)
        sizes = workers.total(own_sizes).astype(int)
        stride = math.ceil(sizes.sum() / examples)
        if stride == 1 or not self.sample.divisible:
            return self.sample.as_chunks(self.shards)
        picked = []
        offset = sizes[: workers.index].sum()  # of the shard, in the whole batch
        for shard in self.shards:
            picked.append(shard.take(np.arange(-offset % stride, shard.size, stride)))
            offset += shard.size
        return self.sample.as_chunks(picked)

    def release(self) -> None:
        """Lets go of the training batches."""
        self.shards = []
        self.sample.release()

    def _check_given(self, batch_size: int) -> None:
        """Drops the given data if the first batch already shows that `fit` trains on other data."""
        if self.given is None:
            return
        first = next(iter(self.given))
        batches = self._progress.batches_per_epoch if self._is_batch_size_sure else None
        if self.shards[0].sample_weight is not None and first.sample_weight is None:
            self._drop_given("`fit` weighs its examples, and the data given has no weights")
        elif batches and (batches + 1) * batch_size <= self.given.count:
            self._drop_given(_describe_shortfall(batches * batch_size, self.given.count))

    def _drop_given(self, reason: str) -> None:
        self.given = None
        self.version += 1
        warnings.warn(
            "AutoFractal measures on the training batches, not on the data it was given: "
            f"{reason}. `AutoFractal()` needs no data.",
            stacklevel=2,
        )


def _describe_shortfall(seen: float, given: int) -> str:
    return f"an epoch has at most {seen:.0f} of its {given} examples, as with `validation_split`"
