"""The one training path of every trainer."""

import contextlib
import dataclasses
import functools
import io
import math
import sys
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

import tf_fractal
from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import copies, loading
from tf_fractal.trainers.data.folder import Reading
from tf_fractal.trainers.data.splits import Split, Splits
from tf_fractal.trainers.training import (
    callbacks,
    loop,
    memory,
    models,
    rates,
    report,
)
from tf_fractal.trainers.training.callbacks import Fault
from tf_fractal.trainers.training.checkpointer import Progress
from tf_fractal.trainers.training.cluster import Cluster
from tf_fractal.trainers.training.dropout import PiecewiseDropout
from tf_fractal.trainers.training.epochs import EpochLog, finite_or_none
from tf_fractal.trainers.training.fallbacks import Fallbacks, Weights
from tf_fractal.trainers.training.model_file import ModelFile
from tf_fractal.trainers.training.pipeline import Pipeline
from tf_fractal.trainers.training.pretrained import Pretrained
from tf_fractal.trainers.training.scoring import BestEpoch, Scorer, Scores
from tf_fractal.trainers.training.settings import FINE_TUNED, OWN, Settings
from tf_fractal.trainers.training.step import TrainingModel
from tf_fractal.trainers.training.workdir import (
    FORMAT_VERSION,
    Workdir,
    begun_before_format_4,
    differences,
    identity,
)

_LARGEST_SCORED = 256


def train(settings: Settings, splits: Splits | None = None) -> dict[str, Any]:
    """Trains or resumes, and returns what it writes to result.json."""
    return prepare(settings, splits).complete()


def prepare(settings: Settings, splits: Splits | None = None) -> "Run":
    """Checks the flags, then loads the data and builds the model. It writes nothing."""
    rates.schedule(settings)  # It refuses bad flags before the data is read.
    cluster = Cluster(settings)
    print(cluster.describe(), flush=True)
    if settings.deterministic:
        tf.config.experimental.enable_op_determinism()
    base = None
    if settings.network in (FINE_TUNED, OWN):
        base = (Pretrained if settings.fine_tune else ModelFile)(settings.model)
    reading = base.reading(settings.image_size) if base else Reading()
    if splits is None:
        settings, reading = _as_the_run_began(settings, reading, cluster, base)
        splits = loading.load(settings, reading)
    return Run(settings, splits, cluster, base)


def _as_the_run_began(
    settings: Settings, reading: Reading, cluster: Cluster, base: ModelFile | None
) -> tuple[Settings, Reading]:
    """Gives a command whose run began before format 4 that run's directory, scale and defaults."""
    records = cluster.ask_chief(lambda: begun_before_format_4(settings))

    @functools.cache
    def quietly_loaded(old_reading: Reading) -> Splits:
        with contextlib.redirect_stdout(io.StringIO()):
            return loading.load(settings, old_reading)

    for folder, record in records.items():
        old_reading = reading._replace(
            is_before_format_4=True, deep_white=record["choices"]["white"]
        )
        if settings.workdir is not None:
            augment = settings.augment or record["run"]["augment"]
            return dataclasses.replace(settings, augment=augment), old_reading
        # A default directory is named after the flags and the data as they were read then.
        old = dataclasses.replace(settings, augment=settings.augment or "mirror")
        run = _identity(old, quietly_loaded(old_reading), cluster, base)
        if str(Workdir(old, run).path) == folder:
            return old, old_reading
    return settings, reading


def _identity(
    settings: Settings, splits: Splits, cluster: Cluster, base: ModelFile | None
) -> dict[str, Any]:
    batch_size = settings.batch_size_for(len(splits.train.labels))
    run = identity(settings, batch_size, cluster.replicas, splits.fingerprint())
    if base is not None:
        run["model"] = base.fingerprint
    if settings.network == OWN:
        run["model"] += ", with --nofine_tune"
    if settings.decay != "none":
        run["decay_steps"] = settings.steps_for(len(splits.train.labels))
    return run


class Run:
    """One run of a trainer: `resume`, `advance` and `finish`, which `complete` does in turn."""

    def __init__(
        self, settings: Settings, splits: Splits, cluster: Cluster, base: ModelFile | None = None
    ) -> None:
        settings = dataclasses.replace(settings, augment=settings.augment or "none")
        self.settings = settings
        self.cluster = cluster
        self._base = base
        self._tail_start: int | None = None  # the update at which a shortened last cycle begins
        self.total_steps = settings.steps_for(len(splits.train.labels))
        self._rate = rates.schedule(settings, self.total_steps)
        run = _identity(settings, splits, cluster, base)
        self._require_like_workers({**run, "steps": self.total_steps})
        self.workdir = Workdir(settings, run)
        earlier = cluster.ask_chief(self.workdir.earlier_choices)
        if earlier and earlier["classes"] != len(splits.class_names):
            splits = splits.with_all_digits()
        splits = copies.leave_out(splits)
        self.splits = splits
        self._pixels = settings.pixels or earlier.get("pixels")
        if base is not None and self._pixels is None:
            self._pixels = self.cluster.ask_chief(lambda: base.likeliest_pixels(splits.train))

        network = self._build_network()
        before = memory.Pieces(*earlier["pieces"]) if earlier.get("pieces") else None
        self.pieces = memory.choose_pieces(settings, network, splits.train, cluster, before)
        fitted = dataclasses.replace(settings, micro_batch_size=self.pieces.micro_batch_size)
        self.pipeline = Pipeline(splits.train, fitted, cluster)
        self.model = self._compile(network, fitted)

        log_dir = self.workdir.path if cluster.is_chief else None
        self.monitor = callbacks.monitor(settings, log_dir, splits.train, self.pieces.measured)
        self.auto = callbacks.auto(settings, splits.train, self.pieces.measured)
        self.callbacks: list[Any] = [self.auto, self.monitor] if self.auto else [self.monitor]
        self._held_out = splits.validation or splits.test
        self._keeps_best = settings.keep_best and len(self._held_out.labels) > 0
        self._best = BestEpoch(lambda weights: self._scorer_with(weights)(self._held_out), network)
        self._epochs = EpochLog()
        self._fallbacks = Fallbacks(
            network, lambda weights: self._scorer_with(weights).loss_in_training(splits.train)
        )
        self.progress = Progress(
            self.model,
            self.pipeline,
            self.monitor,
            self.auto,
            self.workdir if cluster.is_chief else None,
            self._best,
            self._epochs,
            self.total_steps,
        )

    def complete(self) -> dict[str, Any]:
        with contextlib.ExitStack() as stack:
            if self.settings.model == "logistic":  # Its point is to reach the exact optimum.
                allow_tf32 = tf.config.experimental.enable_tensor_float_32_execution
                stack.callback(
                    allow_tf32, tf.config.experimental.tensor_float_32_execution_enabled()
                )
                allow_tf32(False)
            stack.enter_context(self._clear_errors())
            self.resume(stack)
            if self.cluster.is_chief:
                stack.enter_context(self._epochs.shown_in(self.workdir.path, self._flags))
            return self.finish(self.advance(verbose=self.cluster.is_chief))

    def resume(self, stack: contextlib.ExitStack) -> None:
        """Claims the work directory, and gives every worker its checkpoint or its refusal."""
        choices = {
            "classes": len(self.splits.class_names),
            "pieces": self.pieces,
            "pixels": self._pixels,
        }
        self.cluster.ask_chief(lambda: stack.enter_context(self.workdir.claimed()))
        own = self.workdir.read_checkpoint() if self.cluster.is_chief else b""
        content = self.cluster.from_chief(own)
        steps_asked_before = None
        if content:
            steps_asked_before = self.progress.restore(content)
        if steps_asked_before != self.total_steps:
            self._take_new_length()
        self._end_on_a_whole_cycle()
        if self._keeps_best and self.cluster.is_chief:
            self._best.score_afresh()
        self.cluster.ask_chief(lambda: self.workdir.record(choices))

    def advance(self, verbose: bool) -> Fault | None:
        """Trains to the end. Returns what went wrong, if the run diverged."""
        done = loop.updates_done(self.model)
        if verbose:
            self._describe(done)
        if done == self.total_steps:
            return None
        self._keep_ways_back(done)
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
                return Fault(loop.updates_done(self.model), "non_finite", str(error))
            return Fault.of(error.event, str(error))
        return callbacks.fault(self.monitor, self.model.stop_training)

    def finish(self, fault: Fault | None) -> dict[str, Any]:
        """Chooses the weights to hand over, and writes them with the results."""
        if loop.updates_done(self.model) < (self._tail_start or 0):  # The monitor went back.
            self.progress.tail_start = None
        checkpoint = self.progress.encoded()  # A longer run goes on from here, not from an average.
        if fault is None:
            self.model.optimizer.finalize_variable_values(self.model.trainable_weights)
        loss = self._score(self.splits.train).loss
        is_ruined, went_back_to = self._fallbacks.judge(loss)
        if self.cluster.any(is_ruined):
            message = f"The final loss is {loss:.4g}; lower --learning_rate."
            fault = fault or Fault(loop.updates_done(self.model) - 1, "divergence", message)
        else:
            self.progress.write(checkpoint)  # After a divergence, it has the last healthy weights.
        best_epoch = self._go_back_to_best()
        if best_epoch is not None or went_back_to is not None:
            loss = self._score(self.splits.train).loss
        elif is_ruined:
            loss = math.nan
        if fault is not None and best_epoch is None and went_back_to is not None:
            note = f"The model has the weights from after update {went_back_to}."
            fault = fault._replace(message=f"{fault.message} {note}")
        held_out = None
        if len(self.splits.test.labels):
            held_out = self._score(self.splits.test)
        result = {
            "format_version": FORMAT_VERSION,
            "flags": self._flags,
            "micro_batch_size": self.pieces.micro_batch_size,
            "steps": loop.updates_done(self.model),
            "train_loss": finite_or_none(loss),
            "test_loss": None if held_out is None else finite_or_none(held_out.loss),
            "test_accuracy": None if held_out is None else held_out.accuracy,
            "best_epoch": best_epoch,
            "skipped_batches": self.pipeline.skipped,
            "diverged": fault is not None,
            "divergence": None if fault is None else fault._asdict(),
            "seconds": self.progress.seconds,
            "extra_passes": self.auto.extra_passes if self.auto else 0.0,
            "epochs": self._epochs.entries,
        }
        if self.cluster.is_chief:
            self._report(result, held_out, fault)
        return result

    def _take_new_length(self) -> None:
        """Undoes a cycle that was shortened for another length, or refuses too short a run."""
        done = loop.updates_done(self.model)
        if done > self.total_steps:
            raise UsageError(
                f"--epochs or --steps must ask for at least the {done} updates that --workdir "
                f"already holds. Received: {self.total_steps}"
            )
        if self.progress.tail_start is not None:
            self.progress.restore(self.progress.tail_start)

    def _end_on_a_whole_cycle(self) -> None:
        """Shortens the last cycle. If that one is under way at full length, it runs to its end."""
        if not isinstance(self._rate, rates.Cycle):
            return
        done = loop.updates_done(self.model)
        tail_start = self.total_steps - rates.updates_into_cycle(self._rate, self.total_steps)
        if done > tail_start and self.progress.tail_start is None:
            place = self._rate.place(done)
            self.total_steps = done + (place.length - place.position) % place.length
            print(f"The cycle that was under way ends at update {self.total_steps}.")
        elif tail_start < self.total_steps:
            self._tail_start = tail_start
            self._rate = rates.schedule(self.settings, self.total_steps, ends_on_a_whole_cycle=True)
            self.model.optimizer.learning_rate = self._rate

    @contextlib.contextmanager
    def _clear_errors(self) -> Iterator[None]:
        """Turns the faults that another flag would avoid into one line."""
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
                f"Run the command again with --micro_batch_size below {self._piece_size}."
            ) from None

    @property
    def _flags(self) -> dict[str, Any]:
        return {**self.settings.flags(), "batch_size": self.pipeline.batch_size}

    @property
    def _piece_size(self) -> int:
        """The most examples that a replica trains on at once."""
        share = math.ceil(self.pipeline.batch_size / self.cluster.replicas)
        return self.pieces.micro_batch_size or share

    def _go_back_to_best(self) -> int | None:
        """Returns the epoch whose weights it put in place, unless the final ones are best."""
        if not self._keeps_best or self._best.state is None:
            return None
        earlier = self._best.state
        if self._best.consider(math.ceil(self.total_steps / self.pipeline.steps_per_epoch))[1]:
            return None
        self.model.network.set_weights(earlier["weights"])
        return earlier["epoch"]

    def _report(self, result: dict[str, Any], held_out: Scores | None, fault: Fault | None) -> None:
        settings = self.settings
        workdir = self.workdir
        is_usable = result["train_loss"] is not None
        if is_usable:
            network = self._scorer_with(self.model.network.get_weights()).network
            report.save_network(workdir, network, self.splits.scale)
        workdir.write_json("class_names.json", self.splits.class_names)
        workdir.write_json("result.json", result)
        report.save_plot(workdir, self.monitor, f"{settings.network}, {settings.schedule}")
        in_detail = is_usable and (settings.keep_best or settings.image_dir is not None)
        accuracy = "no held-out image to score"
        if held_out is not None:
            accuracy = f"test accuracy {held_out.accuracy:.2%}"
            if in_detail:
                report.show_mistakes(workdir, self.splits, held_out)
        if fault is not None:
            print(f"Diverged. {fault.message}", file=sys.stderr)
        if result["best_epoch"] is not None:
            print(f"Keeping the weights of epoch {result['best_epoch']}, which scored best.")
        print(
            f"train loss {result['train_loss'] if is_usable else math.nan:.9g}, "
            f"{accuracy} after {result['steps']} updates; results are in {workdir.path}"
        )
        if in_detail:
            report.print_next_commands(workdir, self.splits)

    def _require_like_workers(self, run: dict[str, Any]) -> None:
        changed = differences(self.cluster.ask_chief(lambda: run), run)
        if self.cluster.any(bool(changed)):
            raise UsageError(f"Workers must have the same flags and data. {changed}")

    def _build_network(self) -> keras.Model:
        settings = self.settings
        keras.utils.set_random_seed(settings.seed)
        keras.config.set_dtype_policy("mixed_float16" if settings.mixed_precision else "float32")
        with self.cluster.strategy.scope():
            network = self._new_network(PiecewiseDropout)
        keras.config.set_dtype_policy("float32")
        return network

    def _new_network(self, dropout: type[keras.layers.Dropout]) -> keras.Model:
        shape, classes = self.splits.image_shape, len(self.splits.class_names)
        if self._base is not None and self._pixels is not None:
            return self._base.network(shape, classes, self._pixels)
        return models.build(self.settings, shape, classes, dropout)

    @functools.cached_property
    def _scorer(self) -> Scorer:
        """Holds a copy of the network in float32, on one device, and in Keras's own layers."""
        chunk = max(self.pieces.measured, min(self._piece_size, _LARGEST_SCORED))
        return Scorer(self._new_network(keras.layers.Dropout), chunk)

    def _scorer_with(self, weights: Weights) -> Scorer:
        self._scorer.network.set_weights(weights)
        return self._scorer

    def _score(self, split: Split) -> Scores:
        return self._scorer_with(self.model.network.get_weights())(split)

    @property
    def _has_batch_statistics(self) -> bool:
        return bool(self.model.network.non_trainable_weights)

    def _after_update(self, verbose: bool) -> None:
        done = loop.updates_done(self.model)
        epoch, rest = divmod(done, self.pipeline.steps_per_epoch)
        if not rest:  # Before the checkpoint, so that a resumed run misses no epoch.
            if self.auto is not None:  # All workers renew the batch statistics together.
                self.auto.on_test_begin()
            if self.cluster.is_chief:
                self._score_epoch(epoch, done, verbose)
            if self.auto is not None:  # A checkpoint needs the true weights.
                self.auto.on_test_end()
        self._keep_ways_back(done)

    def _score_epoch(self, epoch: int, done: int, verbose: bool) -> None:
        scores = None
        if self._keeps_best:
            scores, is_best = self._best.consider(epoch)
            note = ", the best so far" if is_best else ""
            if verbose:
                print(f"epoch {epoch}: held-out accuracy {scores.accuracy:.1%}{note}", flush=True)
        elif len(self._held_out.labels):
            scores = self._score(self._held_out)
        losses = self.monitor.history["loss"][-self.pipeline.steps_per_epoch :]
        self._epochs.add(epoch, done, losses.mean(), scores)

    def _keep_ways_back(self, done: int) -> None:
        """Keeps what a late divergence, a longer run or a kill would go back to."""
        if self.monitor.healthy and not rates.updates_into_cycle(self._rate, done):
            self._fallbacks.offer(done, self.total_steps - done)
        if done == self._tail_start:
            self.progress.mark_tail_start()
        self.progress.save_if_due()

    def _compile(self, network: keras.Model, settings: Settings) -> TrainingModel:
        may_idle = self.pipeline.last_batch_size < self.cluster.replicas
        with self.cluster.strategy.scope():
            model = TrainingModel(network, settings, may_idle)
            loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
            model.compile(rates.optimizer(settings, self._rate), loss, jit_compile=False)
            model.optimizer.build(model.trainable_weights)
        return model

    def _describe(self, done: int) -> None:
        print(
            f"{self.settings.network}: {self.model.network.count_params():,} parameters, "
            f"{len(self.splits.train.labels):,} images, {len(self.splits.class_names)} classes, "
            f"batch {self.pipeline.batch_size}"
        )
        if self._base is not None:
            trained = sum(math.prod(weight.shape) for weight in self.model.trainable_weights)
            print(f"Training {trained:,} of them. The network gets --pixels={self._pixels}.")
        print(self.splits.scale.describe())
        if self.settings.augment == "mirror":
            print("Shifting and mirroring images at random.")
        elif self.settings.augment == "none" and self.settings.image_dir is not None:
            print("If shifts and mirror images keep every label true, try --augment=mirror.")
        if self.pieces.micro_batch_size != self.settings.micro_batch_size:
            aside = ", batch normalisation aside" if self._has_batch_statistics else ""
            print(
                f"To fit in memory, using --micro_batch_size={self.pieces.micro_batch_size}. "
                f"The updates are the same{aside}."
            )
        if isinstance(self._rate, rates.Cycle):
            self._rate.summary()
        if done:
            print(f"Resuming after update {done}.")
        sys.stdout.flush()  # The first update can take minutes.
