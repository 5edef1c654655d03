"""Turns the flags into the parts of a run: its data, model, input pipeline and work directory."""

import dataclasses
import functools
import math
from collections.abc import Callable

import keras
import tensorflow as tf

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import copies, loading
from tf_fractal.trainers.data.folder import ReadOptions
from tf_fractal.trainers.data.splits import Splits
from tf_fractal.trainers.training import identity, memory, models, old_runs, rates
from tf_fractal.trainers.training.chief import run_on_chief
from tf_fractal.trainers.training.cluster import Cluster
from tf_fractal.trainers.training.dropout import MicroBatchDropout
from tf_fractal.trainers.training.loss import compiled_loss
from tf_fractal.trainers.training.model_file import ModelFile
from tf_fractal.trainers.training.pipeline import Pipeline
from tf_fractal.trainers.training.pretrained import Pretrained
from tf_fractal.trainers.training.settings import FINE_TUNED, OWN, Settings
from tf_fractal.trainers.training.step import TrainingModel
from tf_fractal.trainers.training.workdir import Workdir

# Returns a new network, whose dropout layers are of the given class.
NetworkFactory = Callable[[type[keras.layers.Dropout]], keras.Model]


@dataclasses.dataclass(frozen=True)
class Setup:
    """Holds the parts of a run that are settled before it trains.

    Attributes:
        settings: The flags.
        cluster: The strategy and its workers.
        splits: The data, less the held-out images that are copies of training images.
        workdir: The run's directory, which may not exist yet.
        total_steps: The number of updates that the flags ask for.
        rate: The learning rate that the optimizer was given.
        pixels: The form of pixels that a .keras file gets, or None for a built-in network.
        batch_sizes: How many examples a replica trains on, and measures curvature on, at once.
        pipeline: The source of training batches.
        model: The compiled model.
        new_network: Builds another network of the model's architecture.
    """

    settings: Settings
    cluster: Cluster
    splits: Splits
    workdir: Workdir
    total_steps: int
    rate: rates.Rate
    pixels: str | None
    batch_sizes: memory.BatchSizes
    pipeline: Pipeline
    model: TrainingModel
    new_network: NetworkFactory

    @property
    def examples_at_once(self) -> int:
        """The most examples that a replica trains on at once."""
        if self.batch_sizes.micro_batch_size is not None:
            return self.batch_sizes.micro_batch_size
        return math.ceil(self.pipeline.batch_size / self.cluster.replicas)

    def recorded_flags(self) -> dict[str, object]:
        """Returns the flags as the results show them, with the batch size in effect."""
        return {**self.settings.flags(), "batch_size": self.pipeline.batch_size}

    def choices(self) -> dict[str, object]:
        """Returns what the trainer chose by itself, which a resumed run reads back."""
        return {
            "classes": len(self.splits.class_names),
            "pieces": self.batch_sizes,
            "pixels": self.pixels,
        }


def set_up(settings: Settings, cluster: Cluster, splits: Splits | None = None) -> Setup:
    """Loads the data, checks the work directory and builds the model. It writes nothing.

    Args:
        settings: The flags.
        cluster: The strategy to build the model under.
        splits: Data to use in place of what the flags name.

    Raises:
        UsageError: If the flags, the data or the work directory will not do.
    """
    if settings.deterministic:
        tf.config.experimental.enable_op_determinism()
    model_file = _open_model_file(settings)
    options = ReadOptions() if model_file is None else model_file.read_options(settings.image_size)
    if splits is None:
        settings, options = old_runs.adapt(settings, options, cluster, model_file)
        splits = loading.load(settings, options)
    if settings.augment is None:
        settings = dataclasses.replace(settings, augment="none")
    return _build(settings, cluster, splits, model_file)


def _open_model_file(settings: Settings) -> ModelFile | None:
    if settings.network == FINE_TUNED:
        return Pretrained(settings.model)
    if settings.network == OWN:
        return ModelFile(settings.model)
    return None


def _build(
    settings: Settings, cluster: Cluster, splits: Splits, model_file: ModelFile | None
) -> Setup:
    """Builds the parts. Where the work directory holds this run, its earlier choices stand."""
    total_steps = settings.steps_for(len(splits.train.labels))
    rate = rates.schedule(settings, total_steps)
    run = identity.of_run(settings, splits, cluster.replicas, model_file)
    _check_workers_agree(cluster, {**run, "steps": total_steps})
    workdir = Workdir(settings, run)
    earlier = run_on_chief(cluster.workers, workdir.inspect)

    if earlier and earlier["classes"] != len(splits.class_names):
        splits = splits.with_all_digits()  # The run began in format 1.
    splits = copies.remove(splits)

    pixels = settings.pixels or earlier.get("pixels")
    if model_file is not None and pixels is None:
        pixels = run_on_chief(cluster.workers, lambda: model_file.likeliest_pixels(splits.train))
    new_network = functools.partial(_new_network, settings, splits, model_file, pixels)
    network = _training_network(settings, cluster, new_network)

    earlier_sizes = None
    if earlier.get("pieces"):
        earlier_sizes = memory.BatchSizes(*earlier["pieces"])
    batch_sizes = memory.choose_batch_sizes(settings, network, splits.train, cluster, earlier_sizes)
    fitted = dataclasses.replace(settings, micro_batch_size=batch_sizes.micro_batch_size)
    pipeline = Pipeline(splits.train, fitted, cluster)
    return Setup(
        settings=settings,
        cluster=cluster,
        splits=splits,
        workdir=workdir,
        total_steps=total_steps,
        rate=rate,
        pixels=pixels,
        batch_sizes=batch_sizes,
        pipeline=pipeline,
        model=_compile(network, fitted, rate, cluster, pipeline),
        new_network=new_network,
    )


def _check_workers_agree(cluster: Cluster, run: identity.Identity) -> None:
    """Raises a `UsageError` on every worker if one's run differs from the chief's."""
    chief_run, *other_runs = cluster.workers.exchange(run)
    for other_run in other_runs:
        differences = identity.describe_differences(chief_run, other_run)
        if differences:
            raise UsageError(f"Workers must have the same flags and data. {differences}")


def _new_network(
    settings: Settings,
    splits: Splits,
    model_file: ModelFile | None,
    pixels: str | None,
    dropout: type[keras.layers.Dropout],
) -> keras.Model:
    classes = len(splits.class_names)
    if model_file is not None and pixels is not None:
        return model_file.network(splits.image_shape, classes, pixels)
    return models.build(settings, splits.image_shape, classes, dropout)


def _training_network(
    settings: Settings, cluster: Cluster, new_network: NetworkFactory
) -> keras.Model:
    """Returns the network to train: seeded, distributed, and in the precision asked for."""
    keras.utils.set_random_seed(settings.seed)
    keras.config.set_dtype_policy("mixed_float16" if settings.mixed_precision else "float32")
    with cluster.strategy.scope():
        network = new_network(MicroBatchDropout)
    keras.config.set_dtype_policy("float32")
    return network


def _compile(
    network: keras.Model, settings: Settings, rate: rates.Rate, cluster: Cluster, pipeline: Pipeline
) -> TrainingModel:
    replica_may_idle = pipeline.last_batch_size < cluster.replicas
    with cluster.strategy.scope():
        model = TrainingModel(network, settings, replica_may_idle)
        model.compile(rates.optimizer(settings, rate), compiled_loss(), jit_compile=False)
        model.optimizer.build(model.trainable_weights)
    return model
