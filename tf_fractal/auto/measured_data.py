"""What AutoFractal measures on in one `fit`, and what that has cost."""

import math
import warnings

import keras

from tf_fractal.data.batch import Batch
from tf_fractal.data.chunks import Chunks
from tf_fractal.fit.batch_sample import BatchSample
from tf_fractal.fit.optimizers import accumulation_steps, inner_optimizer
from tf_fractal.fit.progress import FitProgress
from tf_fractal.workers import workers_of

LOSS, GRADIENT, PRODUCT = 0.5, 1.0, 2.0  # what each costs, in gradients


class Source:
    """The training batches, or given data for as long as it looks like what `fit` trains on.

    Attributes:
        version: Rises whenever a loss on `chunks()` stops being comparable with earlier ones.
        batch: The examples in an epoch's first batch, on all workers; None if no batch can be seen.
    """

    def __init__(
        self,
        model: keras.Model,
        progress: FitProgress,
        given: Chunks | None,
        batch_size: int | None,
        seed: int,
    ) -> None:
        self.given, self.workers, self.seed = given, workers_of(model), seed
        self.sample = BatchSample(model, self.workers, batch_size, seed)
        self.accumulation = accumulation_steps(inner_optimizer(model))
        self._progress = progress
        self.version = 0
        self.batch: int | None = None
        self._may_be_short = True
        self.shards: list[Batch] = []
        self._epoch_examples = self._longest_epoch = self._charged = 0.0

    @property
    def count(self) -> int:
        """The examples in one pass over the training data, or in as much as has been seen."""
        if self.given is not None:
            return self.given.count
        update = (self.batch or 1) * self.accumulation
        planned = (self._progress.batches_per_epoch or 0) * (self.batch or 1)
        epoch = self._longest_epoch or planned or self._epoch_examples
        return round(max(update, epoch)) if self.sample.varies else update

    @property
    def passes(self) -> float:
        """The cost so far. It is kept in examples, since the data's size may not be known yet."""
        return self._charged / self.count

    def charge(self, cost: float, examples: float) -> None:
        self._charged += cost * examples

    def look(self, shards: list[Batch]) -> None:
        self.shards = shards
        if self.batch is None or (self._may_be_short and self._progress.is_at_epoch_start):
            self.batch = int(self.workers.total(sum(share.size for share in shards)))
            # A run that resumes within an epoch may begin with its last batch.
            self._may_be_short = not self._progress.is_at_epoch_start
            self._check_given(None if self._may_be_short else self._progress.batches_per_epoch)
        if self.given is None:
            self.version += self._progress.batches_seen < self.accumulation
            self.sample.look(shards)

    def keep(self, rows: int | None, is_sound: bool) -> None:
        """Says that the batch last looked at has been trained on."""
        self._epoch_examples += rows or self.batch or 1
        if self.given is None and is_sound:
            self.sample.keep(self.shards)

    def end_epoch(self, is_whole: bool) -> None:
        seen, self._epoch_examples = self._epoch_examples, 0.0
        if not is_whole:
            return
        self._longest_epoch = max(self._longest_epoch, seen)
        if self.given is not None and self.batch and seen < self.given.count:
            # Whole batches alone may only mean that the remainder is dropped.
            dropped = seen % self.batch == 0 and self.given.count - seen < self.batch
            if not dropped:
                self._give_up(_fewer(seen, self.given.count))

    @property
    def may_lag(self) -> bool:
        """Whether the sample was drawn before all of the data had been seen."""
        epoch = self._progress.batches_per_epoch or math.inf
        return self.given is None and self.sample.drawn_at < epoch

    def refresh(self, force: bool = False) -> None:
        if self.sample.draw(force):
            self.version += 1

    def chunks(self) -> Chunks:
        return self.sample.chunks() if self.given is None else self.given

    def release(self) -> None:
        self.shards = []
        self.sample.release()

    def _check_given(self, batches: int | None) -> None:
        if self.given is None or self.batch is None:
            return
        first = next(iter(self.given))
        if self.shards[0].sample_weight is not None and first.sample_weight is None:
            self._give_up("`fit` weighs its examples, and the data given has no weights")
        elif batches and (batches + 1) * self.batch <= self.given.count:
            self._give_up(_fewer(batches * self.batch, self.given.count))

    def _give_up(self, reason: str) -> None:
        self.given = None
        self.version += 1
        warnings.warn(
            "AutoFractal measures on the training batches, not on the data it was given: "
            f"{reason}. `AutoFractal()` needs no data.",
            stacklevel=2,
        )


def _fewer(seen: float, given: int) -> str:
    return f"an epoch has at most {seen:.0f} of its {given} examples, as with `validation_split`"
