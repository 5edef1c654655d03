"""The one training path of every trainer."""

import contextlib
import dataclasses
import functools
import json
import math
import sys
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

import tf_fractal
from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import loading
from tf_fractal.trainers.data.folder import Reading
from tf_fractal.trainers.data.splits import Split, Splits
from tf_fractal.trainers.training import (
    loop,
    memory,
    models,
    rates,
    report,
    watchers,
)
from tf_fractal.trainers.training.cluster import Cluster
from tf_fractal.trainers.training.dropout import PiecewiseDropout
from tf_fractal.trainers.training.pipeline import Pipeline
from tf_fractal.trainers.training.pretrained import Pretrained
from tf_fractal.trainers.training.progress import Progress
from tf_fractal.trainers.training.scoring import BestEpoch, Scorer, Scores
from tf_fractal.trainers.training.settings import FINE_TUNED, Settings
from tf_fractal.trainers.training.step import TrainingModel
from tf_fractal.trainers.training.workdir import (
    FORMAT_VERSION,
    Workdir,
    differences,
    earlier_white,
    identity,
)

_RUINED_LOSS = 10  # times that of a blind guess


def train(settings: Settings, splits: Splits | None = None) -> dict[str, Any]:
    """Trains or resumes, and returns what it writes to result.json."""
    return prepare(settings, splits).complete()


def prepare(settings: Settings, splits: Splits | None = None) -> "Run":
    """Checks the flags, then loads the data and builds the model. It writes nothing."""
    rate = rates.schedule(settings)
    cluster = Cluster(settings)
    print(cluster.describe(), flush=True)
    if settings.deterministic:
        tf.config.experimental.enable_op_determinism()
    base = Pretrained(settings.model) if settings.network == FINE_TUNED else None
    if splits is None:
        reading = base.reading(settings.image_size) if base else Reading()
        splits = loading.load(settings, reading._replace(white=earlier_white(settings)))
    return Run(settings, splits, cluster, rate, base)


class Run:
    def __init__(
        self,
        settings: Settings,
        splits: Splits,
        cluster: Cluster,
        rate: rates.Cycle | float,
        base: Pretrained | None = None,
    ) -> None:
        self.settings, self.cluster, self._rate, self._base = settings, cluster, rate, base
        count = len(splits.train.labels)
        batch_size = settings.batch_size_for(count)
        self.total_steps = settings.steps_for(count)
        run = identity(settings, batch_size, cluster.replicas, splits.fingerprint())
        if base is not None:
            run["model"] = base.fingerprint
        self._require_like_workers({**run, "steps": self.total_steps})
        self.workdir = Workdir(settings, run)
        earlier = self._ask_chief(self.workdir.earlier_choices)
        if earlier and earlier["classes"] != len(splits.class_names):
            splits = splits.with_all_digits()
        self.splits = splits
        self._pixels = settings.pixels or earlier.get("pixels")
        if base is not None and self._pixels is None:
            self._pixels = self._ask_chief(lambda: base.likeliest_pixels(splits.train))

        network = self._build_network()
        before = memory.Pieces(*earlier["pieces"]) if earlier.get("pieces") else None
        self.pieces = memory.choose_pieces(settings, network, splits.train, cluster, before)
        fitted = dataclasses.replace(settings, micro_batch_size=self.pieces.micro_batch_size)
        self.pipeline = Pipeline(splits.train, fitted, cluster)
        self.model = self._compile(network, fitted)

        self.monitor = watchers.monitor(settings, self.workdir.path if cluster.is_chief else None)
        self.auto = watchers.auto(settings, splits.train, self.pieces.measured)
        self.callbacks: list[Any] = [self.auto, self.monitor] if self.auto else [self.monitor]
        self._best = BestEpoch(lambda: self._score(splits.validation or splits.test), network)
        self.progress = Progress(
            self.model,
            self.pipeline,
            self.monitor,
            self.auto,
            self.workdir if cluster.is_chief else None,
            self._best,
        )

    def complete(self) -> dict[str, Any]:
        with contextlib.ExitStack() as stack:
            if self.settings.model == "logistic":  # Its point is to reach the exact optimum.
                allow_tf32 = tf.config.experimental.enable_tensor_float_32_execution
                stack.callback(
                    allow_tf32, tf.config.experimental.tensor_float_32_execution_enabled()
                )
                allow_tf32(False)
            self.resume(stack)
            return self.finish(self.advance(verbose=self.cluster.is_chief))

    def resume(self, stack: contextlib.ExitStack) -> None:
        """Claims the work directory, and gives every worker its checkpoint or its refusal."""
        choices = {
            "classes": len(self.splits.class_names),
            "pieces": self.pieces,
            "pixels": self._pixels,
            "white": self.splits.white,
        }
        self._ask_chief(lambda: stack.enter_context(self.workdir.claimed()))
        own = self.workdir.read_checkpoint() if self.cluster.is_chief else b""
        if content := self.cluster.from_chief(own):
            self.progress.restore(content)
        if (done := loop.updates_done(self.model)) > self.total_steps:
            raise UsageError(
                f"--epochs or --steps must ask for at least the {done} updates that --workdir "
                f"already holds. Received: {self.total_steps}"
            )
        self._ask_chief(lambda: self.workdir.record(choices))

    def advance(self, verbose: bool) -> str | None:
        """Trains to the end. Returns what went wrong, if the run diverged."""
        done = loop.updates_done(self.model)
        if verbose:
            self._describe(done)
        if done == self.total_steps:
            return None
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
            return str(error)
        except (tf.errors.ResourceExhaustedError, MemoryError):
            size = self.pieces.micro_batch_size or self.pipeline.batch_size // self.cluster.replicas
            raise UsageError(
                f"Memory ran out. Run the command again with --micro_batch_size below {size}."
            ) from None
        except tf.errors.UnimplementedError as error:
            if "determinis" not in error.message.lower():
                raise
            reason = next(
                line for line in error.message.splitlines() if "determinis" in line.lower()
            )
            raise UsageError(f"--deterministic is impossible here: {reason.strip()}") from None
        return watchers.fault(self.monitor, self.model.stop_training)

    def finish(self, fault: str | None) -> dict[str, Any]:
        checkpoint = self.progress.encoded()  # A longer run goes on from here, not from an average.
        if fault is None:
            self.model.optimizer.finalize_variable_values(self.model.trainable_weights)
        loss = self._score(self.splits.train).loss
        if self.cluster.any(self._is_ruined(loss)):
            fault = fault or f"The final loss is {loss:.4g}; lower --learning_rate."
        else:
            self.progress.write(checkpoint)  # After a divergence, it has the last healthy weights.
        if (best_epoch := self._go_back_to_best()) is not None:
            loss = self._score(self.splits.train).loss
        held_out = self._score(self.splits.test)
        result = {
            "format_version": FORMAT_VERSION,
            "flags": {**dataclasses.asdict(self.settings), "batch_size": self.pipeline.batch_size},
            "micro_batch_size": self.pieces.micro_batch_size,
            "steps": loop.updates_done(self.model),
            "train_loss": loss if math.isfinite(loss) else None,
            "test_accuracy": held_out.accuracy,
            "best_epoch": best_epoch,
            "skipped_batches": self.pipeline.skipped,
            "diverged": fault is not None,
            "seconds": self.progress.seconds,
            "extra_passes": self.auto.extra_passes if self.auto else 0.0,
        }
        if self.cluster.is_chief:
            self._report(result, held_out, fault)
        return result

    def _go_back_to_best(self) -> int | None:
        """Returns the epoch whose weights it put in place, unless the final ones are best."""
        if not self.settings.keep_best or self._best.state is None:
            return None
        earlier = self._best.state
        if self._best.consider(math.ceil(self.total_steps / self.pipeline.steps_per_epoch))[1]:
            return None
        self.model.network.set_weights(earlier["weights"])
        return earlier["epoch"]

    def _report(self, result: dict[str, Any], held_out: Scores, fault: str | None) -> None:
        settings, splits, workdir = self.settings, self.splits, self.workdir
        report.save_plot(workdir, self.monitor, f"{settings.network}, {settings.schedule}")
        if is_usable := result["train_loss"] is not None:
            report.save_network(workdir, self._scorer.network, splits.white, splits.is_all_deep)
        workdir.write_json("class_names.json", splits.class_names)
        workdir.write_json("result.json", result)
        if in_detail := is_usable and (settings.keep_best or settings.image_dir is not None):
            report.show_mistakes(workdir, splits, held_out)
        if fault is not None:
            print(f"Diverged. {fault}", file=sys.stderr)
        if result["best_epoch"] is not None:
            print(f"Keeping the weights of epoch {result['best_epoch']}, which scored best.")
        print(
            f"train loss {result['train_loss'] if is_usable else math.nan:.9g}, "
            f"test accuracy {held_out.accuracy:.2%} after {result['steps']} updates; "
            f"results are in {workdir.path}"
        )
        if in_detail:
            report.print_next_commands(workdir, splits)

    def _require_like_workers(self, run: dict[str, Any]) -> None:
        changed = differences(self._ask_chief(lambda: run), run)
        if self.cluster.any(bool(changed)):
            raise UsageError(f"Workers must have the same flags and data. {changed}")

    def _ask_chief(self, action: Callable[[], Any]) -> Any:
        """Gives every worker the result of the chief's `action`, or its refusal."""
        answer = refusal = None
        if self.cluster.is_chief:
            try:
                answer = action()
            except UsageError as error:
                refusal = str(error)
        answer, refusal = json.loads(
            self.cluster.from_chief(json.dumps([answer, refusal]).encode())
        )
        if refusal is not None:
            raise UsageError(refusal)
        return answer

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
        return Scorer(self._new_network(keras.layers.Dropout), self.pieces.measured)

    def _score(self, split: Split) -> Scores:
        self._scorer.network.set_weights(self.model.network.get_weights())
        return self._scorer(split)

    @property
    def _has_batch_statistics(self) -> bool:
        return bool(self.model.network.non_trainable_weights)

    def _after_update(self, verbose: bool) -> None:
        epoch, rest = divmod(loop.updates_done(self.model), self.pipeline.steps_per_epoch)
        # Before the checkpoint, so that a resumed run misses no epoch.
        if self.settings.keep_best and not rest:
            if self.auto is not None:  # All workers renew the batch statistics together.
                self.auto.on_test_begin()
            if self.cluster.is_chief:
                scores, is_best = self._best.consider(epoch)
                note = ", the best so far" if is_best else ""
                if verbose:
                    print(
                        f"epoch {epoch}: held-out accuracy {scores.accuracy:.1%}{note}", flush=True
                    )
        self.progress.save_if_due()

    def _compile(self, network: keras.Model, settings: Settings) -> TrainingModel:
        may_idle = self.pipeline.last_batch_size < self.cluster.replicas
        with self.cluster.strategy.scope():
            model = TrainingModel(network, settings, may_idle)
            loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
            model.compile(rates.optimizer(settings, self._rate), loss, jit_compile=False)
            model.optimizer.build(model.trainable_weights)
        return model

    def _is_ruined(self, loss: float) -> bool:
        """Judges the last update, whose result the monitor never sees."""
        done = loop.updates_done(self.model)
        settled = not isinstance(self._rate, rates.Cycle) or not self._rate.place(done).position
        # Batch statistics can lag far behind the weights, which inflates the loss.
        comparable = settled and not self._has_batch_statistics
        limit = _RUINED_LOSS * math.log(len(self.splits.class_names))
        return not math.isfinite(loss) or (comparable and loss > limit)

    def _describe(self, done: int) -> None:
        print(
            f"{self.settings.network}: {self.model.network.count_params():,} parameters, "
            f"{len(self.splits.train.labels):,} images, {len(self.splits.class_names)} classes, "
            f"batch {self.pipeline.batch_size}"
        )
        if self._base is not None:
            trained = sum(math.prod(weight.shape) for weight in self.model.trainable_weights)
            print(f"Training {trained:,} of them. The network gets --pixels={self._pixels}.")
        if self.settings.augment == "mirror":
            print(
                "Shifting and mirroring at random. If left and right matter, use --augment=shift."
            )
        if self.pieces.micro_batch_size != self.settings.micro_batch_size:
            aside = ", batch normalisation aside" if self._has_batch_statistics else ""
            print(
                f"To fit in memory, using --micro_batch_size={self.pieces.micro_batch_size}. "
                f"The updates are the same{aside}."
            )
        if isinstance(self._rate, rates.Cycle):
            self._rate.summary()
            end = self._rate.place(self.total_steps)
            if end.position:
                print(
                    "This run ends in mid-cycle, where the loss may overshoot. "
                    f"--steps={self.total_steps + end.length - end.position} finishes the cycle."
                )
        if done:
            print(f"Resuming after update {done}.")
        sys.stdout.flush()  # The first update can take minutes.
