"""How many examples a replica can differentiate at once: estimated on a CPU, tried on a GPU."""

import math
from collections.abc import Callable

import keras
import tensorflow as tf

from tf_fractal.trainers.training.settings import Settings

# Set above the peaks that `python -m benchmarks.trainer_speed` measures.
_KEPT_OUTPUTS, _WORKING_OUTPUTS = 1.25, 3  # copies of every layer's output, and of the largest
_WEIGHT_COPIES = 8  # in gradients, snapshots and a checkpoint
_BYTES_FOR_TENSORFLOW = 300 * 2**20  # graphs, threads and the final plot
_FLOAT_BYTES = 4
_TELLING_BATCH = 7919  # a size that no weight is likely to have

_GPU_MARGIN = 1.25  # for the optimizer's state, and for fragmentation


def bytes_per_example(network: keras.Model) -> int:
    if any(isinstance(layer, keras.Model) for layer in network.layers):
        tensors = _traced(network)
    else:
        tensors = [*network.inputs, *(layer.output for layer in network.layers)]
    sizes = [math.prod(tensor.shape[1:]) for tensor in tensors]
    return round(_FLOAT_BYTES * (_KEPT_OUTPUTS * sum(sizes) + _WORKING_OUTPUTS * max(sizes)))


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


def by_trial(trial: Callable[[int], object], wanted: int) -> int:
    """Halves `wanted` until `trial` runs with a margin."""
    while wanted:
        try:
            trial(math.ceil(wanted * _GPU_MARGIN))
            break
        except tf.errors.ResourceExhaustedError:
            wanted //= 2
    return wanted


def gradient_trial(network: keras.Model) -> Callable[[int], object]:
    """Works on a copy, on one device, so that a failure harms no weight and hangs no worker."""
    copy = keras.models.clone_model(network)

    @tf.function(autograph=False)
    def gradient_norm(count: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            logits = copy(tf.ones([count, *network.input_shape[1:]]), training=True)
        return tf.linalg.global_norm(tape.gradient(logits, copy.trainable_weights))

    return lambda count: gradient_norm(tf.constant(count)).numpy()
