"""The callbacks among Keras's own, and over their lifetime."""

import gc
import pickle
import weakref

import keras
import numpy as np
import pytest
from keras import layers
from keras.callbacks import BackupAndRestore, EarlyStopping, LambdaCallback
from keras.optimizers import SGD

import tf_fractal
from tests.helpers import (
    Moves,
    fit_full,
    fit_slope,
    in_batches,
    read_events,
    slope_model,
    train,
)
from tf_fractal import AutoFractal, FractalMultiplier, InstabilityMonitor, PreconditionedSGD

X = np.random.default_rng(0).normal(size=(512, 4)).astype("float32")
Y = X.sum(1, keepdims=True)
DATA = in_batches(X, Y, 64)
either = pytest.mark.parametrize("optimizer", [SGD, PreconditionedSGD])


def compiled(optimizer, *hidden, dtype=None):
    keras.utils.set_random_seed(0)
    stack = [layers.Dense(width, "tanh", dtype=dtype) for width in hidden]
    model = keras.Sequential([keras.Input((4,)), *stack, layers.Dense(1, dtype=dtype)])
    model.compile(optimizer, "mse")
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "order", "batch_size"),
    [(SGD, 1, 512), (SGD, -1, 32), (PreconditionedSGD, 1, 32)],
)
def test_the_weights_that_early_stopping_restores_stay(optimizer, order, batch_size):
    model = compiled(optimizer(), 4)
    stop = EarlyStopping(patience=3, restore_best_weights=True)
    data = in_batches(X, Y, batch_size)
    opposite = in_batches(X, -Y, 512)
    logs = train(model, data, *[stop, AutoFractal()][::order], epochs=30, validation_data=opposite)
    assert len(logs["loss"]) < 30
    assert model.evaluate(opposite, verbose=0) == pytest.approx(min(logs["val_loss"]), rel=1e-5)


def test_going_back_restores_the_loss_scale():
    def ruin(batch, logs):
        if batch == 14:
            model.set_weights([1e3 * weight for weight in model.get_weights()])

    optimizer = keras.optimizers.LossScaleOptimizer(SGD(), initial_scale=256.0)
    model = compiled(optimizer, dtype="mixed_float16")
    auto = AutoFractal()
    fit_full(model, X, Y, 60, auto, LambdaCallback(on_train_batch_end=ruin))
    assert "rejected" in [decision.outcome for decision in auto.decisions]
    assert float(optimizer.dynamic_scale) == 256 and model.evaluate(DATA, verbose=0) < 1e-3


@pytest.mark.parametrize("order", [1, -1])
def test_the_cycle_multiplies_a_rate_that_is_set_at_each_batch(order):
    model = slope_model(SGD(1.0))
    moves = Moves()
    bases = np.linspace(0.1, 0.8, 8)
    setter = LambdaCallback(
        on_train_batch_begin=lambda batch, logs: model.optimizer.learning_rate.assign(bases[batch])
    )
    fit_slope(model, [0] * 8, *[FractalMultiplier(), setter][::order], moves)
    expected = bases * tf_fractal.fractal_steps(0.05, 1, 8)
    np.testing.assert_allclose(moves.values, expected, rtol=1e-4)


@pytest.mark.parametrize("order", [1, -1])
def test_the_last_healthy_backup_survives_a_divergence(order, tmp_path):
    def callbacks():
        return [BackupAndRestore(tmp_path), InstabilityMonitor()][::order]

    faster = keras.callbacks.LearningRateScheduler(lambda epoch: 0.1 if epoch < 2 else 50.0)
    with pytest.warns(RuntimeWarning, match="Training stops"):
        train(compiled(SGD()), DATA, faster, *callbacks(), epochs=9)
    logs = train(compiled(SGD(0.1)), DATA, *callbacks(), epochs=3)
    assert len(logs["loss"]) == 1 and logs["loss"][0] < 0.1


@pytest.mark.parametrize("data", [(100 * X, Y), "training"])
def test_curvature_in_float16_is_the_float32_value(data, tmp_path):
    model = compiled(keras.optimizers.LossScaleOptimizer(SGD(1e-6)), dtype="mixed_float16")
    train(model, in_batches(100 * X, Y, 512), InstabilityMonitor(tmp_path, curvature_data=data))
    features = np.column_stack([100 * X, np.ones(512)])
    truth = np.linalg.eigvalsh(2 * features.T @ features / 512)[-1]
    assert read_events(tmp_path)["fractal/max_curvature"][0][1] == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
def test_dropped_models_are_freed():
    references = []
    for optimizer in (PreconditionedSGD, SGD, SGD):
        model = compiled(optimizer(), 4)
        train(model, DATA, AutoFractal(), InstabilityMonitor(on_divergence="recover"))
        references += [weakref.ref(model), weakref.ref(model.weights[0].value)]
    gc.collect()
    gc.collect()
    assert [reference() for reference in references[:4]] == [None] * 4


@pytest.mark.slow
@either
def test_used_callbacks_pickle_with_their_history(optimizer, tmp_path):
    monitor = InstabilityMonitor(tmp_path, curvature_data="training")
    model = compiled(optimizer())
    auto = AutoFractal()
    train(model, DATA, auto, monitor, epochs=3)
    auto_copy, monitor_copy = pickle.loads(pickle.dumps([auto, monitor]))
    assert [d.message for d in auto_copy.decisions] == [d.message for d in auto.decisions] != []
    assert auto_copy.extra_passes == auto.extra_passes > 0
    train(model, DATA, auto_copy, monitor_copy)
    assert monitor_copy.history["step"].tolist() == list(range(32))


def test_one_monitor_goes_on_through_freezing_and_compiling():
    model = compiled(SGD(), 4)
    monitor = InstabilityMonitor()
    for trainable in (False, True):
        model.layers[0].trainable = trainable
        model.compile(SGD(), "mse")
        train(model, DATA, monitor)
    assert monitor.history["step"].tolist() == list(range(16))
