"""Chooses how many examples a replica processes at once, so that training fits in memory.

On a GPU, running out of memory raises an error, so ever smaller batches are tried until one fits.
On a CPU the kernel kills the process instead, so the need is estimated from the network's layers,
and compared with what the machine, its control groups and `ulimit` leave.
"""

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

# The most examples in one Hessian-vector product, however much memory there is.
_MAX_CURVATURE_BATCH = 256
_MAX_LOGISTIC_CURVATURE_BATCH = 2048
_HESSIAN_COST = 4  # Such a product takes this many times the memory of a gradient.
_NO_LIMIT = 2**31

# The estimate for a CPU, set above the peaks that `python -m benchmarks.trainer_speed` measures.
_COPIES_OF_EVERY_ACTIVATION = 1.25  # These are kept for the backward pass.
_COPIES_OF_LARGEST_ACTIVATION = 3  # These are a layer's working memory.
_COPIES_OF_BATCH = 4  # The pipeline gathers and prefetches it.
_COPIES_OF_WEIGHTS = 14  # Gradients, snapshots, fallbacks and checkpoints hold these.
_OPTIMIZER_STATE_FACTOR = 3  # Any optimizer but plain SGD multiplies those copies.
_TENSORFLOW_BYTES = 300 * 2**20  # Graphs, threads and the final plot take these.
_FLOAT_BYTES = 4
_MARKER_BATCH_SIZE = 7919  # No weight is likely to have a side of this length.

_GPU_MARGIN = 0.25  # A trial leaves this much room for the optimizer's state and fragmentation.
_MAX_TENSOR_SIZE = 2**31 - 1  # Some GPU kernels abort the process on a larger tensor.


class BatchSizes(NamedTuple):
    """The numbers of examples that a replica processes at once. `run.json` stores them.

    Attributes:
        micro_batch_size: The most in one gradient. None means the replica's whole share of a batch.
        curvature_batch_size: The most in one Hessian-vector product, which measures the curvature.
    """

    micro_batch_size: int | None
    curvature_batch_size: int


class _CgroupFiles(NamedTuple):
    """Where one version of Linux's control groups reports on memory."""

    mount: str
    limit_file: str
    usage_file: str
    cache_key: str  # The line of `memory.stat` that counts the cache which can be reclaimed.


_CGROUP_V1 = _CgroupFiles(
    "sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
)
_CGROUP_V2 = _CgroupFiles("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file")


def choose_batch_sizes(
    settings: Settings,
    network: keras.Model,
    train: Split,
    cluster: Cluster,
    earlier: BatchSizes | None,
) -> BatchSizes:
    """Returns sizes that fit in every worker's memory. All workers must call this together.

    Args:
        settings: The run's flags. A `micro_batch_size` among them is obeyed without a check.
        network: The network to train.
        train: The training data.
        cluster: The replicas and workers.
        earlier: The sizes that a resumed run had. They are kept as long as they fit.

    Raises:
        UsageError: If there seems to be too little memory for any size.
    """
    if settings.model == "logistic":
        curvature_batch_size = _MAX_LOGISTIC_CURVATURE_BATCH
    else:
        curvature_batch_size = _MAX_CURVATURE_BATCH
    micro_batch_size = settings.micro_batch_size
    if micro_batch_size is not None:
        cluster.smallest(_NO_LIMIT)  # A worker without the flag waits for this answer, below.
        return BatchSizes(micro_batch_size, min(micro_batch_size, curvature_batch_size))
    if earlier is not None:
        micro_batch_size, curvature_batch_size = earlier

    batch_size = settings.batch_size_for(len(train.labels))
    replica_batch_size = math.ceil(batch_size / cluster.replicas)
    wanted = micro_batch_size or replica_batch_size
    if cluster.uses_gpus:
        kernel_limit = _MAX_TENSOR_SIZE // max(_activation_sizes(network))
        capacity = capacity_by_trial(gradient_trial(network), min(wanted, kernel_limit))
    else:
        free_bytes = available_bytes(cluster.workers_here) - _data_bytes(train, batch_size)
        capacity = estimate_capacity(network, settings, cluster.local_replicas, free_bytes)
    capacity = cluster.smallest(capacity)

    measures_curvature = settings.schedule == "auto" or settings.curvature_every
    curvature_cost = _HESSIAN_COST if measures_curvature else 1
    if capacity < min(curvature_cost, replica_batch_size):
        raise UsageError(
            f"There seems to be too little memory for this model at --batch_size={batch_size}. "
            "Lower that, shrink the model or images, or set --micro_batch_size to try anyway."
        )
    if capacity < wanted:
        micro_batch_size = _round_down_to_power_of_two(capacity)
    curvature_capacity = _round_down_to_power_of_two(max(1, capacity // curvature_cost))
    return BatchSizes(micro_batch_size, min(curvature_batch_size, curvature_capacity))


def _round_down_to_power_of_two(number: int) -> int:
    """Rounds down, so that small changes in free memory seldom change a run's sizes."""
    return 2 ** (number.bit_length() - 1)


# The estimate for a CPU.


def estimate_capacity(
    network: keras.Model, settings: Settings, replicas: int, free_bytes: int
) -> int:
    """Returns how many examples each of this process's `replicas` is estimated to have room for."""
    spare_bytes = free_bytes - fixed_bytes(network, settings, replicas)
    return max(0, spare_bytes // (replicas * bytes_per_example(network)))


def fixed_bytes(network: keras.Model, settings: Settings, replicas: int) -> int:
    """Returns the estimated memory that training takes whatever the batch size."""
    weight_copies = _COPIES_OF_WEIGHTS * replicas
    is_plain_sgd = settings.optimizer == "sgd" and not settings.momentum
    if not is_plain_sgd or settings.schedule == "auto":
        weight_copies *= _OPTIMIZER_STATE_FACTOR
    return _TENSORFLOW_BYTES + _FLOAT_BYTES * weight_copies * network.count_params()


def bytes_per_example(network: keras.Model) -> int:
    """Returns the estimated memory that each example adds to a gradient."""
    sizes = _activation_sizes(network)
    kept_values = _COPIES_OF_EVERY_ACTIVATION * sum(sizes)
    working_values = _COPIES_OF_LARGEST_ACTIVATION * max(sizes)
    return round(_FLOAT_BYTES * (kept_values + working_values))


def _data_bytes(train: Split, batch_size: int) -> int:
    """Returns the memory that the input pipeline will take."""
    images = train.images
    image_count = _COPIES_OF_BATCH * batch_size
    if not isinstance(images, DiskImages):  # The pipeline copies an array into a tensor.
        image_count += len(images)
    return image_count * math.prod(images.shape[1:]) * images.dtype.itemsize


def _activation_sizes(network: keras.Model) -> list[int]:
    """Returns the number of values that one example has in each of the network's tensors."""
    if any(isinstance(layer, keras.Model) for layer in network.layers):
        tensors = _traced_activations(network)
    else:
        tensors = [*network.inputs, *(layer.output for layer in network.layers)]
    return [math.prod(tensor.shape[1:]) for tensor in tensors]


def _traced_activations(network: keras.Model) -> list[tf.Tensor]:
    """Returns the tensors of the network's graph that have a batch dimension.

    A nested model's layers may not know their output sizes, but its operations do. There are more
    operations than layers, so the estimate errs on the safe side.
    """
    batch = tf.TensorSpec((_MARKER_BATCH_SIZE, *network.input_shape[1:]))
    forward = tf.function(lambda images: network(images), autograph=False)
    graph = forward.get_concrete_function(batch).graph
    activations = []
    for operation in graph.get_operations():
        for tensor in operation.outputs:
            if tensor.shape.is_fully_defined() and tensor.shape[:1] == [_MARKER_BATCH_SIZE]:
                activations.append(tensor)
    return activations


# The trial on a GPU.


def capacity_by_trial(trial: Callable[[int], object], wanted: int) -> int:
    """Halves `wanted` until `trial` runs on that many examples, and returns it. It may reach 0."""
    count = wanted
    while count > 0:
        try:
            trial(count)
            return count
        except tf.errors.OpError as error:
            if not is_out_of_memory(error):
                raise
            count //= 2
    return 0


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


def is_out_of_memory(error: BaseException) -> bool:
    """Returns whether `error` means that memory ran out."""
    if isinstance(error, tf.errors.NotFoundError):
        return "No algorithm worked" in error.message  # This is how cuDNN's autotuner says it.
    return isinstance(error, tf.errors.ResourceExhaustedError | MemoryError)


# The memory that the system leaves.


def available_bytes(processes: int = 1) -> int:
    """Returns the bytes of main memory that this process may still take.

    Args:
        processes: How many workers share the machine equally. Each has its own `ulimit`.
    """
    machine_bytes = psutil.virtual_memory().available
    shared_bytes = min([machine_bytes, *left_in_cgroups(pathlib.Path("/"))])
    own_bytes = min([shared_bytes // processes, *_left_under_ulimits()])
    return max(0, own_bytes)


def left_in_cgroups(root: pathlib.Path) -> Iterator[int]:
    """Yields the bytes left in each control group that limits this process.

    Containers, systemd and Slurm put their limit on the process's group, or on one above it.

    Args:
        root: The root of the file system.
    """
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if not controllers:
            version = _CGROUP_V2
        elif "memory" in controllers.split(","):
            version = _CGROUP_V1
        else:
            continue
        own_group = pathlib.PurePosixPath(path.lstrip("/"))
        for group in (own_group, *own_group.parents):
            folder = root / version.mount / group
            try:
                limit = int((folder / version.limit_file).read_text())
                usage = int((folder / version.usage_file).read_text())
                cache = _memory_statistic(folder, version.cache_key)
            except (OSError, ValueError):  # It is hidden from a container, or its limit is "max".
                continue
            yield limit - usage + cache


def _memory_statistic(folder: pathlib.Path, key: str) -> int:
    """Returns a number from a control group's `memory.stat`, or 0 if it is not there."""
    try:
        lines = (folder / "memory.stat").read_text().splitlines()
    except OSError:
        return 0
    statistics = dict(line.split() for line in lines)
    return int(statistics.get(key, 0))


def _left_under_ulimits() -> Iterator[int]:
    if not psutil.LINUX:  # Other systems do not enforce them.
        return
    process = psutil.Process()
    usage = process.memory_info()
    used_bytes = {psutil.RLIMIT_AS: usage.vms, psutil.RLIMIT_DATA: usage.data}
    for resource, used in used_bytes.items():
        limit, _ = process.rlimit(resource)
        if limit != psutil.RLIM_INFINITY:
            # These count address space, which the allocator reserves in blocks that double.
            yield (limit - used) // 2
