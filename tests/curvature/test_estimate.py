"""`estimate_curvature` on TensorFlow. `tests/backends` has the cases for every back end."""

import random

import keras
import numpy as np
import pytest
import tensorflow as tf

from tests.dense_hessian import WEIGHTS, X, Y, dense_largest, small_network
from tests.helpers import quadratic
from tf_fractal import estimate_curvature


@pytest.mark.parametrize(
    ("reduction", "divisor"),
    [("sum_over_batch_size", len(X)), ("sum", 1), ("mean_with_sample_weight", WEIGHTS.sum())],
)
def test_the_estimate_matches_a_dense_hessian_however_the_data_is_chunked(reduction, divisor):
    model = small_network(reduction)
    dataset = tf.data.Dataset.from_tensor_slices((X, Y, WEIGHTS)).batch(16)
    estimates = [
        estimate_curvature(model, X, Y, sample_weight=WEIGHTS),
        estimate_curvature(model, X, Y, sample_weight=WEIGHTS, batch_size=5),
        estimate_curvature(model, dataset, batch_size=9),
    ]
    truth = dense_largest(model, WEIGHTS.astype("float64") / divisor)
    for estimate in estimates:
        assert estimate.converged and estimate.largest == pytest.approx(truth, rel=1e-3)


def test_a_mirrored_model_has_one_curvature_inside_and_outside_its_scope(mirrored):
    with mirrored.scope():
        model = small_network()
        inside = estimate_curvature(model, X, Y, batch_size=10)
    truth = dense_largest(model, np.full(len(X), 1 / len(X)))
    outside = estimate_curvature(model, X, Y)
    assert inside.largest == pytest.approx(truth, rel=1e-3)
    assert outside.largest == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize(
    ("signs", "expected"), [([1, -1, -1], 1.0), ([-1, -1, -1], -1.0), ([0, 0, 0], 0.0)]
)
def test_the_estimate_is_the_largest_signed_eigenvalue_not_the_largest_in_size(signs, expected):
    model, x, y = quadratic([1.0, 5.0, 9.0], "sgd")
    estimate = estimate_curvature(model, x, y, sample_weight=np.array(signs, "float32"))
    assert estimate.converged and estimate.largest == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_the_estimate_is_seeded_and_leaves_the_model_and_the_random_state_unchanged():
    layers = keras.layers
    inputs = keras.Input((3,))
    hidden = layers.Dropout(0.5)(layers.BatchNormalization()(layers.Dense(8, "relu")(inputs)))
    model = keras.Model(inputs, [layers.Dense(1)(hidden), layers.Dense(1)(hidden)])
    model.compile("sgd", ["mse", "mae"], metrics=["mae", "mse"])
    model.fit(X, [Y, Y], verbose=0)

    def state():
        variables = model.variables + model.metrics_variables + model.optimizer.variables
        return (
            [v.numpy().tolist() for v in variables],
            random.getstate(),
            np.random.get_state()[1].tolist(),
        )

    before = state()
    first, again, other = (estimate_curvature(model, X, [Y, Y], seed=seed) for seed in (1, 1, 2))
    assert state() == before
    assert first.converged and first == again and first.largest != other.largest


def test_the_estimate_says_when_it_has_not_converged():
    model, x, y = quadratic(np.linspace(0.5, 1, 60), "sgd")
    estimate = estimate_curvature(model, x, y, max_products=3)
    assert not estimate.converged and estimate.products == 3 and estimate.largest < 1


@pytest.mark.parametrize("kind", ["no gradient op", "numpy"])
def test_an_op_with_no_second_derivative_falls_back_to_differences(kind):
    @tf.custom_gradient
    def square(value):
        def gradient(upstream):
            if kind == "numpy":
                return upstream * tf.ensure_shape(
                    tf.numpy_function(lambda v: 2 * v, [value], tf.float32), value.shape
                )
            return upstream * tf.raw_ops.PreventGradient(input=2 * value)

        return value**2, gradient

    model, x, y = quadratic([0.5, 3.0], "sgd")
    model.compile("sgd", lambda target, prediction: square(prediction - target))
    estimate = estimate_curvature(model, x, y)
    assert estimate.finite_differences and estimate.largest == pytest.approx(3, rel=1e-3)


def test_an_embedding_with_named_inputs_is_measured():
    ids = keras.Input((), dtype="int32", name="ids")
    model = keras.Model({"ids": ids}, keras.layers.Embedding(3, 1)(ids))
    model.compile("sgd", "mse")
    estimate = estimate_curvature(model, {"ids": np.array([0, 1, 1, 1, 2])}, np.zeros((5, 1)))
    assert estimate.largest == pytest.approx(2 * 3 / 5, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X, Y[:5]), {}, "one length"),
        ((X[:0], Y[:0]), {}, "above zero"),
        ((iter([X]),), {}, "Dataset"),
        ((X, Y), {"batch_size": 0}, "batch_size"),
        ((X * np.nan, Y), {}, "not finite"),
    ],
)
def test_bad_arguments_are_refused(arguments, options, message):
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        estimate_curvature(small_network(), *arguments, **options)


def test_bad_datasets_and_uncompiled_models_are_refused():
    examples = tf.data.Dataset.from_tensor_slices((X, Y))
    for dataset, message in [
        (examples, "batches"),
        (examples.batch(4).repeat(), "finite"),
        (examples.batch(4).take(0), "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate_curvature(small_network(), dataset)
    with pytest.raises(ValueError, match="compiled"):
        estimate_curvature(keras.Sequential([keras.layers.Dense(1)]), X, Y)


def test_chunks_count_by_their_unmasked_elements():
    model = keras.Sequential([keras.layers.Embedding(3, 1, mask_zero=True)])
    model.compile("sgd", "mse")
    x = np.repeat([[1, 0, 0, 0, 0, 0], [2] * 6], 4096, axis=0)
    estimate = estimate_curvature(model, x, np.ones((8192, 6, 1), "float32"))
    assert estimate.largest == pytest.approx(12 / 7, rel=1e-3)
