"""The variables of every layer that Keras ships are read as matrices from inputs to outputs."""

import inspect
import math

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from keras import layers

from benchmarks import step_cost
from tf_fractal.optimizer import buckets
from tf_fractal.optimizer.clock import Run
from tf_fractal.optimizer.layouts import Kind, blocks_of
from tf_fractal.optimizer.update import Update

FEATURES = (2, 3)
SEQUENCE = (2, 6, 3)
IMAGE = (2, 6, 6, 3)
VOLUME = (2, 6, 6, 6, 3)
SHAPES_BY_RANK = {1: SEQUENCE, 2: IMAGE, 3: VOLUME}


def kernel(inputs, outputs, has_bias=True):
    return Kind.KERNEL, inputs, outputs, has_bias


def vectors(*sizes):
    return [(Kind.VECTOR, 1, size, False) for size in sizes]


def recurrent(inputs, units, gates, taps=1):
    return [kernel(taps * inputs, gates * units), kernel(taps * units, gates * units, False)]


GRU = [kernel(3, 15), kernel(5, 15)]
# For each class: how to make one, its inputs' shapes, and its blocks.
LAYERS = {
    "Dense": (lambda: layers.Dense(5), [FEATURES], [kernel(3, 5)]),
    "EinsumDense": (
        lambda: layers.EinsumDense("ab,bcd->acd", (2, 4), bias_axes="cd"),
        [FEATURES],
        [kernel(3, 8)],
    ),
    "Embedding": (lambda: layers.Embedding(9, 4), [FEATURES], [(Kind.EMBEDDING, 9, 4, False)]),
    "ReversibleEmbedding": (
        lambda: layers.ReversibleEmbedding(9, 4, False),
        [FEATURES],
        [(Kind.EMBEDDING, 9, 4, False), kernel(4, 9, False)],
    ),
    "DepthwiseConv1D": (
        lambda: layers.DepthwiseConv1D(2, depth_multiplier=2),
        [SEQUENCE],
        [kernel(2, 6)],
    ),
    "DepthwiseConv2D": (lambda: layers.DepthwiseConv2D(2, name="mine"), [IMAGE], [kernel(4, 3)]),
    "SeparableConv1D": (
        lambda: layers.SeparableConv1D(3, 2),
        [SEQUENCE],
        [kernel(2, 3, False), kernel(3, 3)],
    ),
    "SeparableConv2D": (
        lambda: layers.SeparableConv2D(5, 2),
        [IMAGE],
        [kernel(4, 3, False), kernel(3, 5)],
    ),
    "SimpleRNN": (lambda: layers.SimpleRNN(5), [SEQUENCE], recurrent(3, 5, 1)),
    "LSTM": (lambda: layers.LSTM(5), [SEQUENCE], recurrent(3, 5, 4)),
    "GRU": (lambda: layers.GRU(5), [SEQUENCE], GRU),
    "SimpleRNNCell": (lambda: layers.RNN(layers.SimpleRNNCell(5)), [SEQUENCE], recurrent(3, 5, 1)),
    "LSTMCell": (lambda: layers.RNN(layers.LSTMCell(5)), [SEQUENCE], recurrent(3, 5, 4)),
    "GRUCell": (
        lambda: layers.RNN(layers.GRUCell(5, reset_after=False)),
        [SEQUENCE],
        recurrent(3, 5, 3),
    ),
    "Bidirectional": (lambda: layers.Bidirectional(layers.GRU(5)), [SEQUENCE], 2 * GRU),
    "MultiHeadAttention": (
        lambda: layers.MultiHeadAttention(2, 4),
        [SEQUENCE] * 2,
        [*[kernel(3, 8)] * 3, kernel(8, 3)],
    ),
    "GroupQueryAttention": (
        lambda: layers.GroupQueryAttention(4, 2, 1, use_bias=False),
        [SEQUENCE] * 2,
        [kernel(3, 8, False), *[kernel(3, 4, False)] * 2, kernel(8, 3, False)],
    ),
    "Attention": (lambda: layers.Attention(True, "concat"), [[SEQUENCE] * 2], vectors(1, 1)),
    "AdditiveAttention": (layers.AdditiveAttention, [[SEQUENCE] * 2], vectors(3)),
    "BatchNormalization": (layers.BatchNormalization, [IMAGE], vectors(3, 3)),
    "LayerNormalization": (lambda: layers.LayerNormalization([1, 2]), [SEQUENCE], vectors(18, 18)),
    "GroupNormalization": (lambda: layers.GroupNormalization(3), [IMAGE], vectors(3, 3)),
    "RMSNormalization": (layers.RMSNormalization, [SEQUENCE], vectors(3)),
    "PReLU": (layers.PReLU, [IMAGE], vectors(108)),
    "SpectralNormalization": (
        lambda: layers.SpectralNormalization(layers.Dense(5)),
        [FEATURES],
        [(Kind.EMBEDDING, 3, 5, False), *vectors(5)],
    ),
    "LoRA": (lambda: layers.Dense(5, lora_rank=2), [FEATURES], [kernel(3, 2, False), kernel(2, 5)]),
    "a square transposed convolution": (
        lambda: layers.Conv2DTranspose(3, 2),
        [IMAGE],
        [kernel(12, 3)],
    ),
}
for rank, shape in SHAPES_BY_RANK.items():
    for name in (f"Conv{rank}D", f"Conv{rank}DTranspose"):
        LAYERS[name] = (
            lambda name=name: getattr(layers, name)(5, 2, name="mine"),
            [shape],
            [kernel(3 * 2**rank, 5)],
        )
    name = f"ConvLSTM{rank}D"
    LAYERS[name] = (
        lambda name=name: getattr(layers, name)(5, 2),
        [(2, 2, *shape[1:])],
        recurrent(3, 5, 4, 2**rank),
    )
# These hold no trained weights, or only those of other layers or libraries.
OTHERS = "RNN JaxLayer FlaxLayer TFSMLayer Normalization StringLookup IntegerLookup"


def built(name):
    make, shapes, expected = LAYERS[name]
    if not hasattr(layers, name) and name.isidentifier() and name != "LoRA":
        pytest.skip(f"This Keras has no {name}")
    inputs = [
        [keras.KerasTensor(s) for s in x] if isinstance(x, list) else keras.KerasTensor(x)
        for x in shapes
    ]
    layer = make()
    layer(*inputs)
    return layer, expected


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_is_read_as_matrices_from_inputs_to_outputs(name):
    layer, expected = built(name)
    for weights in (layer.trainable_weights, layer.trainable_weights[::-1]):
        found = [(b.kind, b.inputs, b.outputs, b.bias is not None) for b in blocks_of(weights)]
        assert sorted(found, key=str) == sorted(expected, key=str)


def test_every_layer_of_keras_that_makes_weights_is_listed():
    def makes_weights(cls):
        bases = [base for base in cls.__mro__ if issubclass(base, keras.Layer)]
        bases.remove(keras.Layer)
        return any("self.add_weight(" in inspect.getsource(base) for base in bases)

    classes = {
        cls
        for cls in vars(layers).values()
        if inspect.isclass(cls) and issubclass(cls, keras.Layer)
    }
    listed = {getattr(layers, name, None) for name in (*LAYERS, *OTHERS.split())}
    unlisted = {cls.__name__ for cls in classes - listed if makes_weights(cls)}
    assert unlisted <= {"STFTSpectrogram", "TernaryDense"}
    assert len(listed & classes) > 35


@pytest.mark.parametrize(
    "name",
    [
        "Conv2D",
        "Conv2DTranspose",
        "a square transposed convolution",
        "DepthwiseConv1D",
        "EinsumDense",
    ],
)
def test_a_column_of_the_matrix_feeds_the_output_that_its_bias_does(name):
    layer, _ = built(name)
    (block,) = blocks_of(layer.weights)
    x = np.ones(LAYERS[name][1][0], "float32")

    def changed_outputs(in_kernel):
        matrix = np.zeros((1, 1 + block.inputs, block.outputs), "float32")
        matrix[0, 0, 1] = 1 - in_kernel
        matrix[0, 1:, 1] = in_kernel
        bucket = buckets.Bucket((block,), "float32")
        values = bucket.unpack(keras.ops.array(matrix), layer.weights)
        layer.set_weights([np.array(values[index]) for index in range(2)])
        return np.array(layer(x)) != 0

    np.testing.assert_array_equal(changed_outputs(1), changed_outputs(0))


@given(st.lists(st.lists(st.integers(1, 4), max_size=4), min_size=1, max_size=6))
def test_every_variable_is_in_one_block_and_comes_back_from_it(shapes):
    weights = [
        keras.Variable(np.arange(math.prod(s), dtype="float32").reshape(s) + n)
        for n, s in enumerate(shapes)
    ]
    blocks = blocks_of(weights)
    indices = [index for block in blocks for index in block.indices]
    assert sorted(indices) == [*range(len(shapes))]
    values = [keras.ops.convert_to_tensor(weight.numpy()) for weight in weights]
    unpacked = {}
    for group in buckets.grouped(blocks, indices[:1]):
        bucket = buckets.Bucket(group, "float32")
        unpacked |= bucket.unpack(bucket.pack(values), weights)
    for index, weight in enumerate(weights):
        np.testing.assert_array_equal(unpacked[index], weight, strict=True)


def test_a_grus_two_biases_come_back_from_their_matrices():
    layer, _ = built("Bidirectional")
    values = [keras.random.normal(weight.shape) for weight in layer.weights]
    for group in buckets.grouped(blocks_of(layer.weights), sharded=[0]):
        bucket = buckets.Bucket(group, "float32")
        unpacked = bucket.unpack(bucket.pack(values), values)
        assert len(unpacked) == 3
        np.testing.assert_equal(
            [np.array(x) for x in unpacked.values()],
            [np.array(values[index]) for index in unpacked],
        )


def padded_entries(groups):
    sides = ((len(x), max(b.inputs for b in x), max(b.outputs for b in x)) for x in groups)
    return sum(map(math.prod, sides))


@pytest.mark.slow
def test_mobilenets_many_shapes_share_few_buckets():
    """Each bucket adds seconds of compiling."""
    with keras.StatelessScope(initialize_variables=False):
        weights = keras.applications.MobileNetV2((32, 32, 3), weights=None).trainable_weights
    groups = buckets.grouped(blocks_of(weights))
    assert len(groups) <= 12
    assert padded_entries(groups) < 1.3 * sum(math.prod(w.shape) for w in weights)


def test_a_huge_kernel_does_not_lend_its_rows_to_other_layers():
    with keras.StatelessScope(initialize_variables=False):
        weights = keras.Sequential([keras.Input((10**6,)), *map(layers.Dense, (32, 10))]).weights
    assert padded_entries(buckets.grouped(blocks_of(weights))) == 32 * 10**6 + 32 * 10


@pytest.mark.parametrize(("width", "depth"), [(512, 9), (768, 4)])
def test_a_transformer_of_30_million_has_at_most_2_3_times_its_weights_in_state(width, depth):
    with keras.StatelessScope(initialize_variables=False):
        weights = step_cost.transformer(width, depth, 2048, 4, 1).network().weights
    count = sum(math.prod(weight.shape) for weight in weights)
    state = Update(buckets.grouped(blocks_of(weights)), Run.of(weights)).initial_state(weights)
    assert 30e6 < count < 32e6
    assert sum(value.size for value in state.values()) <= 2.3 * count
