"""PreconditionedSGD as a Keras optimizer: its options, its modes and its saved state."""

import contextlib
import pickle

import keras
import numpy as np
import pytest
from keras import layers

from tests.helpers import in_batches, train
from tf_fractal import AutoFractal, FractalMultiplier, InstabilityMonitor, PreconditionedSGD

X = np.random.default_rng(0).normal(size=(256, 4)).astype("float32") * [1, 100, 1, 1]
X = X.astype("float32")
Y = np.abs(X[:, :1]) + X[:, 1:2] / 100
DATA = in_batches(X, Y, 32)


def network(optimizer=None, hidden=(16,), dtype=None, **options):
    keras.utils.set_random_seed(0)
    stack = [layers.Dense(width, "relu", dtype=dtype) for width in hidden]
    model = keras.Sequential([keras.Input((4,)), *stack, layers.Dense(1)])
    model.compile(optimizer or PreconditionedSGD(), "mse", **options)
    return model


def flat(model):
    return np.concatenate([weight.ravel() for weight in model.get_weights()])


def error(model):
    return float(np.mean((model(X) - Y) ** 2))


@pytest.fixture(scope="module")
def plain():
    train(model := network(), DATA, AutoFractal(), epochs=6)
    assert error(model) < 0.15 * Y.var()
    return model


@pytest.mark.parametrize(
    "options", [{"jit_compile": True}, {"steps_per_execution": 3}, {"run_eagerly": True}], ids=str
)
def test_how_the_step_is_run_changes_nothing(plain, options):
    train(model := network(**options), DATA, AutoFractal(), epochs=6)
    assert error(model) == pytest.approx(error(plain), rel=1e-3)


def test_two_replicas_follow_one(plain, mirrored):
    with mirrored.scope():
        model = network()
    train(model, DATA, AutoFractal(), epochs=6)
    np.testing.assert_allclose(model.predict(X, 256, verbose=0), plain(X), atol=1e-4)


@pytest.mark.parametrize("dtype", ["mixed_float16", "mixed_bfloat16"])
def test_mixed_precision(dtype):
    optimizer = keras.optimizers.LossScaleOptimizer(PreconditionedSGD())
    train(model := network(optimizer, dtype=dtype), DATA, AutoFractal(), epochs=8)
    assert error(model) < 0.15 * Y.var()


@pytest.mark.parametrize("hidden", [(), (16,)])
@pytest.mark.parametrize(
    "options",
    [
        {"clipnorm": 1.0},
        {"global_clipnorm": 0.01},
        {"clipvalue": 1.0},
        {"gradient_accumulation_steps": 2},
    ],
    ids=str,
)
def test_clipping_and_accumulation(options, hidden):
    model, x = network(PreconditionedSGD(**options), hidden), X + np.float32([0, 0, 500, 0])
    train(model, in_batches(x, Y, 32), AutoFractal(), epochs=20)
    assert np.mean((model(x) - Y) ** 2) < (0.1 if hidden else 0.45)


def test_weight_decay_is_the_rate_times_its_factor():
    optimizer, monitor = PreconditionedSGD(weight_decay=0.1), InstabilityMonitor()
    model = network(optimizer)
    x = X * np.float32([1, 1, 1, 0])
    moves = []
    look = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: moves.append(model.get_weights()[0][3])
    )
    train(model, in_batches(x, Y, 32), AutoFractal(), monitor, look)
    shrunk = np.prod(1 - 0.1 * monitor.history["learning_rate"][1:7])
    np.testing.assert_allclose(moves[6], moves[0] * shrunk, rtol=1e-4)
    assert shrunk < 0.99


@pytest.mark.parametrize(
    "others", [list, lambda: [InstabilityMonitor()], lambda: [FractalMultiplier()]]
)
def test_without_the_callback_fit_fails_at_once(others):
    model = network()
    for _ in range(2):  # The second time, a traced step exists.
        before = flat(model)
        with pytest.raises(ValueError, match="AutoFractal"):
            train(model, DATA, *others())
        np.testing.assert_array_equal(flat(model), before)
        train(model, DATA, AutoFractal())


@pytest.mark.parametrize(
    "bad", [{"weight_decay": -1}, {"clipnorm": 0}, {"gradient_accumulation_steps": 1}], ids=str
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        PreconditionedSGD(**bad)


@pytest.mark.parametrize(("hidden", "batch_size"), [((16,), 32), ((), 256)], ids=["noisy", "exact"])
def test_a_saved_model_goes_on_as_the_model_does(hidden, batch_size, tmp_path):
    model, data = network(PreconditionedSGD(), hidden), in_batches(X, Y, batch_size)
    train(model, data, AutoFractal(), epochs=3)
    model.save(tmp_path / "model.keras")
    keras.models.load_model(tmp_path / "model.keras").save(tmp_path / "again.keras")
    copies = keras.models.load_model(tmp_path / "again.keras"), pickle.loads(pickle.dumps(model))
    for copy in copies:
        for ours, theirs in zip(model.optimizer.variables, copy.optimizer.variables, strict=True):
            np.testing.assert_array_equal(ours, theirs)
    for each in (model, *copies):
        train(each, data, AutoFractal(), epochs=2)
    for copy in copies:
        np.testing.assert_allclose(flat(copy), flat(model), atol=1e-5)


@pytest.mark.parametrize("distributed", [False, True])
def test_backup_and_restore_ends_as_an_unbroken_run(plain, distributed, mirrored, tmp_path):
    def crash(epoch, logs):
        if epoch == 3:
            raise KeyboardInterrupt

    def run(*callbacks):
        with mirrored.scope() if distributed else contextlib.nullcontext():
            model = network()
        backup = keras.callbacks.BackupAndRestore(tmp_path)
        train(model, DATA, backup, AutoFractal(), *callbacks, epochs=6)
        return model

    with pytest.raises(KeyboardInterrupt):
        run(keras.callbacks.LambdaCallback(on_epoch_begin=crash))
    np.testing.assert_allclose(flat(run()), flat(plain), atol=1e-4 if distributed else 1e-5)


def test_unfreezing_needs_a_new_optimizer_and_freezing_does_not():
    model, auto = network(), AutoFractal()
    train(model, DATA, auto)
    model.layers[0].trainable, before = False, model.get_weights()[0]
    model.compile(model.optimizer, "mse")
    train(model, DATA, auto)
    model.compile(PreconditionedSGD(), "mse")
    train(model, DATA, auto)
    np.testing.assert_array_equal(model.get_weights()[0], before)
    model.layers[0].trainable = True
    model.compile(model.optimizer, "mse")
    with pytest.raises(ValueError, match="originally built with"):
        train(model, DATA, auto)
