"""Carries a run through its stages: resume from a checkpoint, train, and write the results."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import tensorflow as tf

import tf_fractal
from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.splits import Splits
from tf_fractal.trainers.training import (
    callbacks,
    formats,
    loop,
    memory,
    outcome,
    preparation,
    rates,
    report,
)
from tf_fractal.trainers.training.checkpointer import Checkpointer
from tf_fractal.trainers.training.chief import run_on_chief
from tf_fractal.trainers.training.cluster import Cluster
from tf_fractal.trainers.training.epochs import EpochLog, finite_or_none
from tf_fractal.trainers.training.evaluator import Evaluator
from tf_fractal.trainers.training.fallbacks import Fallbacks
from tf_fractal.trainers.training.outcome import Divergence, Outcome
from tf_fractal.trainers.training.settings import Settings


def train(settings: Settings, splits: Splits | None = None) -> dict[str, Any]:
    """Trains or resumes, and returns what it writes to result.json.

    Args:
        settings: The flags.
        splits: Data to use in place of what the flags name.

    Raises:
        UsageError: If the flags, the data or the work directory will not do.
    """
    return prepare(settings, splits).complete()


def prepare(settings: Settings, splits: Splits | None = None) -> "Run":
    """Returns the run that `train` would complete. It writes nothing."""
    rates.schedule(settings)  # Bad cycle flags are refused before the data is read.
    cluster = Cluster(settings)
    print(cluster.describe(), flush=True)
    return Run(preparation.set_up(settings, cluster, splits))


class Run:
    """One run of a trainer. `complete` calls `resume`, `advance` and `finish` in turn.

    Every worker makes the same calls, and only the chief writes files.

    Attributes:
        model: The model in training.
        pipeline: The source of its batches.
        batch_sizes: How many examples a replica takes at once.
        total_steps: The number of updates after which the run ends.
        monitor: The instability monitor.
        callbacks: The Keras callbacks of the training loop. A caller may add to them.
        checkpointer: Writes and restores the checkpoints.
    """

    def __init__(self, setup: preparation.Setup) -> None:
        self._setup = setup
        self._cluster = setup.cluster
        self._rate = setup.rate
        self._tail_start: int | None = None  # The update at which a shortened last cycle begins.
        self.model = setup.model
        self.pipeline = setup.pipeline
        self.batch_sizes = setup.batch_sizes
        self.total_steps = setup.total_steps

        self.monitor = callbacks.make_monitor(setup)
        self._auto = callbacks.make_auto_fractal(setup)
        self.callbacks: list[Any] = [self.monitor]
        if self._auto is not None:
            self.callbacks.insert(0, self._auto)

        self._evaluator = Evaluator(setup)
        self._epochs = EpochLog()
        self._fallbacks = Fallbacks(self.model.network, self._evaluator.sampled_training_loss)
        self.checkpointer = Checkpointer(
            setup, self.monitor, self._auto, self._evaluator.best, self._epochs
        )

    def complete(self) -> dict[str, Any]:
        """Runs every stage, and returns what it writes to result.json."""
        setup = self._setup
        with contextlib.ExitStack() as stack:
            if setup.settings.model == "logistic":  # Its point is to reach the exact optimum.
                stack.enter_context(_without_tf32())
            stack.enter_context(_avoidable_errors_explained(setup.examples_at_once))
            self.resume(stack)
            if self._cluster.is_chief:
                flags = setup.recorded_flags()
                stack.enter_context(self._epochs.logged_to(setup.workdir.path, flags))
            divergence = self.advance(verbose=self._cluster.is_chief)
            return self.finish(divergence)

    def resume(self, stack: contextlib.ExitStack) -> None:
        """Locks the work directory until `stack` closes, and restores its checkpoint, if any."""
        workers = self._cluster.workers
        workdir = self._setup.workdir
        run_on_chief(workers, lambda: stack.enter_context(workdir.locked()))
        content = workdir.read_checkpoint() if self._cluster.is_chief else b""
        content = workers.broadcast(content)
        if content:
            earlier_total_steps = self.checkpointer.restore(content)
            if earlier_total_steps != self.total_steps:
                self._change_length()
        self._end_on_a_whole_cycle()
        if self._evaluator.keeps_best and self._cluster.is_chief:
            self._evaluator.best.rescore()
        run_on_chief(workers, lambda: workdir.write_record(self._setup.choices()))

    def advance(self, verbose: bool) -> Divergence | None:
        """Trains to the end. Returns what went wrong, if the run diverged."""
        done = loop.updates_done(self.model)
        if verbose:
            report.print_start(self._setup, self._rate, done)
        if done == self.total_steps:
            return None
        self._take_snapshots(done)
        try:
            loop.run(
                self.model,
                self.pipeline,
                self.total_steps,
                self.callbacks,
                lambda: self._after_update(verbose),
                verbose,
            )
        except tf_fractal.DivergenceError as error:
            if error.event is None:
                return Divergence(loop.updates_done(self.model), "non_finite", str(error))
            return Divergence.from_event(error.event, str(error))
        return outcome.divergence_seen_by(self.monitor, self.model.stop_training)

    def finish(self, divergence: Divergence | None) -> dict[str, Any]:
        """Chooses the weights to save, writes them with the results, and returns the results."""
        if self._tail_start is not None and loop.updates_done(self.model) < self._tail_start:
            self.checkpointer.tail_start = None  # The monitor went back to before it.
        # It is taken first, since a longer run goes on from these weights, not from their average.
        last_checkpoint = self.checkpointer.take()
        ending = outcome.choose_weights(
            self._setup,
            self._evaluator,
            self._fallbacks,
            last_epoch=math.ceil(self.total_steps / self.pipeline.steps_per_epoch),
            divergence=divergence,
            if_healthy=lambda: self.checkpointer.write(last_checkpoint),
        )
        result = self._result(ending)
        if self._cluster.is_chief:
            report.write_results(self._setup, ending, result, self._evaluator, self.monitor)
        return result

    def _change_length(self) -> None:
        """Undoes a last cycle that was shortened for another length, or refuses too short a run."""
        done = loop.updates_done(self.model)
        if done > self.total_steps:
            raise UsageError(
                f"--epochs or --steps must ask for at least the {done} updates that --workdir "
                f"already holds. Received: {self.total_steps}"
            )
        if self.checkpointer.tail_start is not None:
            self.checkpointer.restore(self.checkpointer.tail_start)

    def _end_on_a_whole_cycle(self) -> None:
        """Shortens the last cycle. If that one is under way at full length, it runs to its end."""
        if not isinstance(self._rate, rates.Cycle):
            return
        done = loop.updates_done(self.model)
        tail_start = self.total_steps - rates.updates_into_cycle(self._rate, self.total_steps)
        if done > tail_start and self.checkpointer.tail_start is None:
            place = self._rate.place(done)
            rest_of_cycle = (place.length - place.position) % place.length
            self.total_steps = done + rest_of_cycle
            print(f"The cycle that was under way ends at update {self.total_steps}.")
        elif tail_start < self.total_steps:
            self._tail_start = tail_start
            settings = self._setup.settings
            self._rate = rates.schedule(settings, self.total_steps, ends_on_a_whole_cycle=True)
            self.model.optimizer.learning_rate = self._rate

    def _after_update(self, verbose: bool) -> None:
        done = loop.updates_done(self.model)
        # The epoch is scored before the checkpoint is taken, so that a resumed run misses none.
        if done % self.pipeline.steps_per_epoch == 0:
            self._end_epoch(done, verbose)
        self._take_snapshots(done)

    def _end_epoch(self, done: int, verbose: bool) -> None:
        """Scores and logs the epoch that ends after `done` updates."""
        if self._auto is not None:
            # It swaps in averaged weights, for which all workers recalibrate batch norms together.
            self._auto.on_test_begin()
        if self._cluster.is_chief:
            steps_per_epoch = self.pipeline.steps_per_epoch
            epoch = done // steps_per_epoch
            scores = self._evaluator.score_epoch(epoch, verbose)
            batch_losses = self.monitor.history["loss"][-steps_per_epoch:]
            self._epochs.add(epoch, done, batch_losses.mean(), scores)
        if self._auto is not None:
            self._auto.on_test_end()  # A checkpoint needs the true weights.

    def _take_snapshots(self, done: int) -> None:
        """Keeps what a late divergence, a longer run or a killed one would go back to."""
        is_between_cycles = rates.updates_into_cycle(self._rate, done) == 0
        if self.monitor.healthy and is_between_cycles:
            self._fallbacks.offer(done, self.total_steps - done)
        if done == self._tail_start:
            self.checkpointer.mark_tail_start()
        self.checkpointer.save_if_due()

    def _result(self, ending: Outcome) -> dict[str, Any]:
        """Returns the content of result.json."""
        result = {
            "format_version": formats.FORMAT_VERSION,
            "flags": self._setup.recorded_flags(),
            "micro_batch_size": self.batch_sizes.micro_batch_size,
            "steps": loop.updates_done(self.model),
            "train_loss": finite_or_none(ending.train_loss),
            "test_loss": None,
            "test_accuracy": None,
            "best_epoch": ending.best_epoch,
            "skipped_batches": self.pipeline.skipped,
            "diverged": ending.divergence is not None,
            "divergence": None,
            "seconds": self.checkpointer.seconds,
            "extra_passes": 0.0,
            "epochs": self._epochs.entries,
        }
        if ending.test_scores is not None:
            result["test_loss"] = finite_or_none(ending.test_scores.loss)
            result["test_accuracy"] = ending.test_scores.accuracy
        if ending.divergence is not None:
            result["divergence"] = ending.divergence._asdict()
        if self._auto is not None:
            result["extra_passes"] = self._auto.extra_passes
        return result


@contextlib.contextmanager
def _without_tf32() -> Iterator[None]:
    """Makes a GPU multiply matrices in full float32."""
    was_enabled = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(was_enabled)


@contextlib.contextmanager
def _avoidable_errors_explained(examples_at_once: int) -> Iterator[None]:
    """Turns the errors of TensorFlow that another flag would avoid into a `UsageError`."""
    try:
        yield
    except tf.errors.UnimplementedError as error:
        reasons = [line for line in error.message.splitlines() if "determinis" in line.lower()]
        if not reasons:
            raise
        raise UsageError(f"--deterministic is impossible here: {reasons[0].strip()}") from None
    except (tf.errors.OpError, MemoryError) as error:
        if not memory.is_out_of_memory(error):
            raise
        raise UsageError(
            "Memory ran out. "
            f"Run the command again with --micro_batch_size below {examples_at_once}."
        ) from None
