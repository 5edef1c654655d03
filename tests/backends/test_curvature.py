"""Curvature and what rests on it, on whichever back end `KERAS_BACKEND` names."""

import itertools
import random
import warnings

import keras
import numpy as np
import pytest
from keras import layers, optimizers
from scipy import sparse

from tests.dense_hessian import WEIGHTS, X, Y, dense_largest, small_network
from tests.helpers import quadratic, read_events
from tf_fractal import AutoFractal, InstabilityMonitor, estimate_curvature, suggest_schedule
from tf_fractal.evaluation.objective import Objective

BACKEND = keras.backend.backend()


def best_constant_loss(curvatures, updates):
    """Returns twice the loss of `quadratic` under the best constant rate, if M is 1."""
    rates = np.linspace(1, 2, 101)[:, None]
    return ((1 - rates * curvatures) ** (2 * updates) @ curvatures).min()


def fit(model, batches, updates, *callbacks, **options):
    """Trains on the batches in turn, over and over."""
    x, y = zip(*itertools.islice(itertools.cycle(batches), updates), strict=True)
    options |= {"shuffle": False, "verbose": 0, "callbacks": list(callbacks)}
    model.fit(np.concatenate(x), np.concatenate(y), len(x[0]), **options)


@pytest.mark.parametrize(
    ("reduction", "divisor"),
    [("sum_over_batch_size", len(X)), ("sum", 1), ("mean_with_sample_weight", WEIGHTS.sum())],
)
def test_the_estimate_matches_a_dense_hessian(reduction, divisor):
    model = small_network(reduction)
    estimate = estimate_curvature(model, X, Y, sample_weight=WEIGHTS, batch_size=16)
    truth = dense_largest(model, WEIGHTS.astype("float64") / divisor)
    assert estimate.converged and not estimate.finite_differences
    assert estimate.largest == pytest.approx(truth, rel=1e-3)


def test_the_estimate_reads_the_data_that_fit_reads():
    model = small_network()
    truth = dense_largest(model, np.full(len(X), 1 / len(X)))
    forms = [(keras.ops.convert_to_tensor(X), keras.ops.convert_to_tensor(Y))]
    if BACKEND != "tensorflow":  # There, a model must declare its input sparse.
        forms.append((sparse.csr_matrix(X), Y))
    if BACKEND == "torch":
        import torch

        examples = torch.utils.data.TensorDataset(torch.tensor(X), torch.tensor(Y))
        forms.append((torch.utils.data.DataLoader(examples, 16, shuffle=True),))
        state = torch.get_rng_state()
    for data in forms:
        assert estimate_curvature(model, *data).largest == pytest.approx(truth, rel=1e-3)
    if BACKEND == "torch":
        assert torch.equal(torch.get_rng_state(), state)


def test_the_estimate_leaves_statistics_seeds_and_metrics_untouched():
    inputs = keras.Input((3,))
    hidden = layers.Dropout(0.5)(layers.BatchNormalization()(layers.Dense(8, "relu")(inputs)))
    model = keras.Model(inputs, [layers.Dense(1)(hidden), layers.Dense(1)(hidden)])
    model.compile("sgd", ["mse", "mae"], metrics=["mae", "mse"])
    model.train_on_batch(X, [Y, Y])

    def state():
        variables = model.variables + model.metrics_variables + model.optimizer.variables
        return [v.numpy().tolist() for v in variables], random.getstate()

    before = state()
    first, other = (estimate_curvature(model, X, [Y, Y], seed=seed) for seed in (1, 2))
    assert state() == before
    assert first.converged and first.largest != other.largest


def test_loss_weights_and_a_penalty_count_with_two_outputs():
    inputs = keras.Input((1,))
    penalty = keras.regularizers.L2(0.25)
    outputs = [layers.Dense(1, use_bias=False, kernel_regularizer=penalty)(inputs) for _ in "ab"]
    model = keras.Model(inputs, outputs)
    model.compile("sgd", ["mse", "mse"], loss_weights=[1.0, 3.0])
    ones = np.ones((4, 1), "float32")
    assert estimate_curvature(model, ones, [ones, ones]).largest == pytest.approx(6.5, rel=1e-3)


def test_reading_the_weights_gives_a_copy_and_no_warning():
    model = small_network()
    objective = Objective(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        weights = objective.weights()
    expected = np.concatenate([weight.ravel() for weight in model.get_weights()])
    model.weights[0].assign_add(keras.ops.ones((3, 3)))
    np.testing.assert_array_equal(weights, expected)


def test_masked_elements_do_not_count():
    model = keras.Sequential([layers.Embedding(3, 1, mask_zero=True)])
    model.compile("sgd", "mse")
    x = np.repeat([[1, 0, 0, 0, 0, 0], [2] * 6], 8, axis=0)
    estimate = estimate_curvature(model, x, np.ones((16, 6, 1), "float32"), batch_size=8)
    assert estimate.largest == pytest.approx(12 / 7, rel=1e-3)


def test_masked_elements_do_not_count_in_one_output_of_two():
    words = keras.Input((6,), dtype="int32")
    masked = layers.Embedding(3, 1, mask_zero=True)(words)
    unmasked = layers.Embedding(3, 1)(words)
    model = keras.Model(words, [masked, unmasked])
    model.compile("sgd", ["mse", "mse"])
    x = np.repeat([[1, 0, 0, 0, 0, 0], [2] * 6], 8, axis=0)
    y = np.ones((16, 6, 1), "float32")
    estimate = estimate_curvature(model, x, [y, y], batch_size=8)
    assert estimate.largest == pytest.approx(12 / 7, rel=1e-3)


@pytest.mark.skipif(BACKEND != "torch", reason="Only PyTorch has such modules.")
def test_a_torch_module_is_refused_and_not_taken_for_flat():
    import torch

    wrapped = layers.TorchModuleWrapper(torch.nn.Linear(3, 1), name="wrapped")
    model = keras.Sequential([wrapped])
    model.compile("sgd", "mse")
    with pytest.raises(ValueError, match="layer 'wrapped'"):
        estimate_curvature(model, X, Y)


@pytest.mark.skipif(BACKEND != "torch", reason="These are PyTorch's switches.")
def test_tf32_is_off_within_a_measurement_and_as_it_was_afterwards(request):
    import torch

    switches = torch.backends.cuda.matmul, torch.backends.cudnn.conv, torch.backends.mkldnn.matmul
    request.addfinalizer(lambda: setattr(switches[0], "fp32_precision", "none"))
    switches[0].fp32_precision = "tf32"
    before = [switch.fp32_precision for switch in switches]
    seen = set()

    def loss(target, prediction):
        seen.update(switch.fp32_precision for switch in switches[:2])
        return (target - prediction) ** 2

    model, x, y = quadratic([1.0], "sgd")
    model.compile("sgd", loss)
    estimate_curvature(model, x, y)
    assert seen == {"ieee"} and [switch.fp32_precision for switch in switches] == before


@pytest.mark.parametrize("is_given", [False, True])
def test_the_monitor_follows_a_frozen_weight_that_changes(is_given, tmp_path):
    """JAX would compile the weight's first value in."""
    frozen = layers.Dense(1, use_bias=False, kernel_initializer="ones", trainable=False)
    model = keras.Sequential([keras.Input((1,)), frozen, layers.Dense(1, use_bias=False)])
    model.compile(optimizers.SGD(1e-3), "mse")
    data = np.ones((4, 1), "float32"), np.zeros((4, 1), "float32")

    class Triple(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs=None):
            self.model.layers[0].kernel.assign([[3.0]])

    monitor = InstabilityMonitor(
        tmp_path, curvature_data=data if is_given else "training", curvature_every=1
    )
    fit(model, [data], 16, monitor, Triple(), epochs=2)
    found = read_events(tmp_path)["fractal/max_curvature"]
    np.testing.assert_allclose(found, [(0, 2), (16, 2), (32, 18)], rtol=1e-3)


@pytest.mark.parametrize(
    "optimizer",
    [
        pytest.param(lambda: optimizers.SGD(0.05), id="SGD"),
        pytest.param(lambda: optimizers.Adam(0.01), id="Adam"),
        pytest.param(lambda: optimizers.RMSprop(0.01), id="RMSprop", marks=pytest.mark.slow),
    ],
)
def test_the_critical_rate_is_where_the_update_stops_lowering_the_loss(optimizer, tmp_path):
    curvatures = np.array([0.5, 4.0])
    model, x, y = quadratic(curvatures, optimizer())
    errors = []

    class Errors(keras.callbacks.Callback):
        def on_train_batch_begin(self, batch, logs=None):
            errors.append(self.model.get_weights()[0].ravel() - 1.0)

    monitor = InstabilityMonitor(tmp_path, curvature_data=(x, y), curvature_every=1)
    fit(model, [(x, y)], 33, monitor, Errors())
    series = read_events(tmp_path)
    assert [step for step, _ in series["fractal/critical_rate"]] == [15, 31]
    for (step, rate), (_, sharpness) in zip(
        series["fractal/critical_rate"], series["fractal/critical_sharpness"], strict=True
    ):
        move = (errors[step + 1] - errors[step]) / float(model.optimizer.learning_rate.numpy())
        truth = -2 * (curvatures * errors[step]) @ move / (curvatures @ move**2)
        assert rate == pytest.approx(truth, rel=0.045)
        assert sharpness == pytest.approx(2 / rate)


def test_an_update_that_points_uphill_has_no_critical_rate(tmp_path):
    model, x, y = quadratic([1.0], optimizers.SGD(0.015, momentum=0.99))
    fit(model, [(x, y)], 16, InstabilityMonitor(tmp_path, curvature_data=(x, y), curvature_every=1))
    assert model.get_weights()[0].item() > 1.2  # Momentum is carrying it away from the optimum.
    series = read_events(tmp_path)
    assert "fractal/max_curvature" in series and "fractal/critical_rate" not in series


def test_auto_fractal_accelerates_plain_sgd():
    curvatures = np.geomspace(0.002, 1, 12)
    model, x, y = quadratic(curvatures, optimizers.SGD())
    auto = AutoFractal()
    fit(model, [(x, y)], 128, auto)
    errors = model.get_weights()[0].ravel() - 1.0
    assert curvatures @ errors**2 < 0.01 * best_constant_loss(curvatures, 128)
    assert auto.decisions[0].curvature == pytest.approx(1, rel=0.05)


@pytest.mark.slow
def test_auto_fractal_resumes_exactly_on_small_batches():
    batches = [(X[start : start + 16], Y[start : start + 16]) for start in range(0, 48, 16)]
    model = small_network()
    auto = AutoFractal()
    first_loss = model.evaluate(X, Y, verbose=0)
    saved = {}

    class Save(keras.callbacks.Callback):
        def on_epoch_begin(self, epoch, logs=None):
            if epoch == 2:  # within a cycle
                saved.update(weights=self.model.get_weights(), state=auto.get_state())

    fit(model, batches, 15, auto, Save(), epochs=4)
    unbroken = model.get_weights()
    assert model.evaluate(X, Y, verbose=0) < 0.8 * first_loss

    model.set_weights(saved["weights"])
    resumed = AutoFractal()
    resumed.set_state(saved["state"])
    fit(model, batches, 15, resumed, initial_epoch=2, epochs=4)
    for found, expected in zip(model.get_weights(), unbroken, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_auto_fractal_warns_of_unscaled_features():
    model = keras.Sequential([keras.Input((3,)), layers.Dense(1)])
    model.compile(optimizers.SGD(), "mse")
    with pytest.warns(RuntimeWarning, match="differ so much in scale"):
        fit(model, [(X * np.float32([1e4, 1, 1]), X[:, 1:2])], 20, AutoFractal())


def test_a_suggested_schedule_does_in_fit_what_its_rehearsal_did():
    curvatures = np.geomspace(0.001, 1, 12)
    model, x, y = quadratic(curvatures, optimizers.SGD())
    schedule = suggest_schedule(model, x, y, total_steps=128)
    assert not model.get_weights()[0].any()
    model.compile(optimizers.SGD(schedule), "mse")
    fit(model, [(x, y)], 128)
    errors = model.get_weights()[0].ravel() - 1.0
    expected = -np.prod(1 - np.outer(schedule.rates(128), curvatures), axis=0)
    np.testing.assert_allclose(errors, expected, atol=1e-3)
    assert curvatures @ errors**2 < 0.01 * best_constant_loss(curvatures, 128)
