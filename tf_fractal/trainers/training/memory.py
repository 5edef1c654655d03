"""How many examples a replica takes at once: estimated on a CPU, and tried on a GPU."""

import contextlib
import math
import pathlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import keras
import psutil
import tensorflow as tf

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training.cluster import Cluster
from tf_fractal.trainers.training.settings import Settings

_LARGEST_MEASURED, _LARGEST_LOGISTIC_MEASURED = 256, 2048
_HESSIAN_COST = 4  # the memory of a Hessian-vector product, in gradients
_BATCH_COPIES = 4  # as the pipeline gathers and prefetches it
# Set above the peaks that `python -m benchmarks.trainer_speed` measures.
_KEPT_OUTPUTS, _WORKING_OUTPUTS = 1.25, 3  # copies of every layer's output, and of the largest
_WEIGHT_COPIES = 14  # in gradients, snapshots, fallbacks and checkpoints
_BYTES_FOR_TENSORFLOW = 300 * 2**20  # graphs, threads and the final plot
_FLOAT_BYTES = 4
_TELLING_BATCH = 7919  # a size that no weight is likely to have

_GPU_MARGIN = 0.25  # for the optimizer's state, and for fragmentation
_MOST_ELEMENTS = 2**31 - 1  # Some GPU kernels abort the process on a larger tensor.
# Where a control group's files are, and the names of its limit, its use and its spare cache.
_VERSION_1 = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
_VERSION_2 = ("", "memory.max", "memory.current", "inactive_file")


class Pieces(NamedTuple):
    micro_batch_size: int | None  # None is the replica's whole share of a batch.
    measured: int


def choose_pieces(
    settings: Settings,
    network: keras.Model,
    train: Split,
    cluster: Cluster,
    earlier: Pieces | None,
) -> Pieces:
    """Obeys the flag. Otherwise a resumed run keeps its `earlier` pieces if they still fit."""
    is_logistic = settings.model == "logistic"
    largest_measured = _LARGEST_LOGISTIC_MEASURED if is_logistic else _LARGEST_MEASURED
    if settings.micro_batch_size is not None:
        cluster.smallest(2**31)  # Another worker may be choosing.
        return Pieces(settings.micro_batch_size, min(settings.micro_batch_size, largest_measured))
    batch_size = settings.batch_size_for(len(train.labels))
    share = math.ceil(batch_size / cluster.replicas)
    micro_batch_size, measured = earlier or (None, largest_measured)
    cost = _HESSIAN_COST if settings.schedule == "auto" or settings.curvature_every else 1
    if cluster.uses_gpus:
        largest = _MOST_ELEMENTS // max(_sizes(network))
        fits = by_trial(gradient_trial(network), min(micro_batch_size or share, largest))
    else:
        room = available(cluster.workers_here) - _data_bytes(train, batch_size)
        fits = on_cpu(network, settings, cluster.local_replicas, room)
    fits = cluster.smallest(fits)
    if fits < min(cost, share):
        raise UsageError(
            f"There seems to be too little memory for this model at --batch_size={batch_size}. "
            "Lower that, shrink the model or images, or set --micro_batch_size to try anyway."
        )
    if fits < (micro_batch_size or share):
        micro_batch_size = _power_of_two(fits)
    return Pieces(micro_batch_size, min(measured, _power_of_two(max(1, fits // cost))))


def _data_bytes(train: Split, batch_size: int) -> int:
    images = train.images
    copied_whole = 0 if isinstance(images, DiskImages) else len(images)
    per_image = math.prod(images.shape[1:]) * images.dtype.itemsize
    return (copied_whole + _BATCH_COPIES * batch_size) * per_image


def _power_of_two(most: int) -> int:
    """Rounds down, so that small changes in free memory seldom change the choice."""
    return 1 << (most.bit_length() - 1)


def bytes_per_example(network: keras.Model) -> int:
    sizes = _sizes(network)
    return round(_FLOAT_BYTES * (_KEPT_OUTPUTS * sum(sizes) + _WORKING_OUTPUTS * max(sizes)))


def _sizes(network: keras.Model) -> list[int]:
    """Returns the number of values that one example has in each of the network's tensors."""
    if any(isinstance(layer, keras.Model) for layer in network.layers):
        tensors = _traced(network)
    else:
        tensors = [*network.inputs, *(layer.output for layer in network.layers)]
    return [math.prod(tensor.shape[1:]) for tensor in tensors]


def _traced(network: keras.Model) -> list[tf.Tensor]:
    """An inner model's layers may not know their sizes. Its operations do, and count for more."""
    batch = tf.TensorSpec((_TELLING_BATCH, *network.input_shape[1:]))
    graph = tf.function(lambda x: network(x), autograph=False).get_concrete_function(batch).graph
    tensors = (tensor for operation in graph.get_operations() for tensor in operation.outputs)
    return [t for t in tensors if t.shape.is_fully_defined() and t.shape[:1] == [_TELLING_BATCH]]


def fixed_bytes(network: keras.Model, settings: Settings, replicas: int) -> int:
    is_plain = settings.optimizer == "sgd" and not settings.momentum and settings.schedule != "auto"
    copies = _WEIGHT_COPIES * replicas * (1 if is_plain else 3)  # The others keep state.
    return _BYTES_FOR_TENSORFLOW + _FLOAT_BYTES * copies * network.count_params()


def on_cpu(network: keras.Model, settings: Settings, replicas: int, room: int) -> int:
    """A trial would not do here, since the kernel kills a process that takes too much."""
    spare = room - fixed_bytes(network, settings, replicas)
    return max(0, spare // (replicas * bytes_per_example(network)))


def is_out_of_memory(error: BaseException) -> bool:
    """Returns whether `error` says that memory ran out, as cuDNN's autotuner does in its words."""
    if isinstance(error, tf.errors.NotFoundError):
        return "No algorithm worked" in error.message
    return isinstance(error, tf.errors.ResourceExhaustedError | MemoryError)


def by_trial(trial: Callable[[int], object], wanted: int) -> int:
    """Halves `wanted` until `trial` runs on that many examples."""
    while wanted:
        try:
            trial(wanted)
            break
        except tf.errors.OpError as error:
            if not is_out_of_memory(error):
                raise
            wanted //= 2
    return wanted


def gradient_trial(network: keras.Model) -> Callable[[int], object]:
    """Returns a function that takes a gradient on so many examples, with a margin of memory.

    It works on a copy, on one device, so that a failure harms no weight and hangs no worker. The
    margin is a second, smaller batch, so that no tensor is larger than in training.
    """
    copy = keras.models.clone_model(network)
    shape = network.input_shape[1:]

    @tf.function(autograph=False)
    def gradient_norm(count: tf.Tensor, margin: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            logits = [copy(tf.ones([size, *shape]), training=True) for size in (count, margin)]
            # One loss over both keeps the activations of both until the backward pass.
            loss = tf.reduce_logsumexp(tf.concat(logits, axis=0))
        return tf.linalg.global_norm(tape.gradient(loss, copy.trainable_weights))

    def trial(count: int) -> object:
        margin = math.ceil(_GPU_MARGIN * count)
        return gradient_norm(tf.constant(count), tf.constant(margin)).numpy()

    return trial


def available(processes: int = 1) -> int:
    """Returns bytes. `processes` of this size share the machine, but each has its own `ulimit`."""
    shared = min([psutil.virtual_memory().available, *left_in_cgroups(pathlib.Path("/"))])
    return max(0, min([shared // processes, *_left_under_ulimits()]))


def left_in_cgroups(root: pathlib.Path) -> Iterator[int]:
    """Containers, systemd and Slurm limit memory on the process's group or on one above it."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit_file, use_file, cache_key = _VERSION_1 if controllers else _VERSION_2
        group = pathlib.PurePosixPath(path.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            # A level may be hidden from a container, or have "max" as its limit.
            with contextlib.suppress(OSError, ValueError):
                limit, use = (int((folder / name).read_text()) for name in (limit_file, use_file))
                yield limit - use + _statistic(folder, cache_key)


def _statistic(folder: pathlib.Path, key: str) -> int:
    try:
        return int(dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))[key])
    except (OSError, KeyError):
        return 0


def _left_under_ulimits() -> Iterator[int]:
    if not psutil.LINUX:  # Other systems do not enforce them.
        return
    process = psutil.Process()
    use = process.memory_info()
    for kind, used in ((psutil.RLIMIT_AS, use.vms), (psutil.RLIMIT_DATA, use.data)):
        limit, _ = process.rlimit(kind)
        if limit != psutil.RLIM_INFINITY:
            # These count address space, which the allocator reserves in blocks that double.
            yield (limit - used) // 2
