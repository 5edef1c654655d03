"""The monitor's record of each update, in every Keras mode."""

import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf

from tests.helpers import Moves, fit_slope, read_events, slope_model, weight
from tf_fractal import FractalSchedule, InstabilityMonitor, fractal_steps

SGD = keras.optimizers.SGD
RATES = 0.01 * np.resize(fractal_steps(0.05, 1, 8), 64)


def assert_true_history(monitor, model, count):
    """For a slope model with y = 0, the loss of update k is minus the sum of earlier rates."""
    history = monitor.history
    rates = RATES[:count]
    assert history["step"].tolist() == list(range(count))
    np.testing.assert_allclose(history["learning_rate"], rates, rtol=1e-6)
    np.testing.assert_allclose(history["loss"], rates - rates.cumsum(), atol=1e-5)
    assert weight(model) == pytest.approx(-rates.sum(), rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"run_eagerly": True},
        {"steps_per_execution": 3, "jit_compile": True},
        {"steps_per_execution": 32},
    ],
    ids=str,
)
def test_each_update_has_its_true_step_rate_and_loss(options):
    model = slope_model(SGD(FractalSchedule(0.01)), **options)
    monitor = InstabilityMonitor()
    fit_slope(model, [0] * 10, monitor, epochs=2)
    assert_true_history(monitor, model, 20)


def test_the_history_is_true_under_mirrored_strategy(mirrored):
    with mirrored.scope():
        model = slope_model(SGD(FractalSchedule(0.01)))
    monitor = InstabilityMonitor(restore_weights=True)
    fit_slope(model, [0] * 10, monitor, epochs=2)
    assert_true_history(monitor, model, 20)


def test_keras_logs_are_as_without_the_monitor():
    logs = [
        fit_slope(
            slope_model(SGD(0.1), metrics=["mae"]), range(9, 2, -1), *callbacks, epochs=2
        ).history
        for callbacks in ([], [InstabilityMonitor()])
    ]
    assert logs[0] == logs[1]


def test_a_tiny_loss_keeps_its_digits_after_a_huge_one():
    monitor = InstabilityMonitor()
    fit_slope(slope_model(SGD(0.1)), [1e8, 1e-3, 2e-3], monitor, slope=0)
    np.testing.assert_allclose(monitor.history["loss"], [1e8, 1e-3, 2e-3], rtol=1e-6)


def test_accumulation_uses_each_rate_once():
    optimizer = SGD(FractalSchedule(0.01, accumulation_steps=4), gradient_accumulation_steps=4)
    model = slope_model(optimizer)
    monitor = InstabilityMonitor()
    moves = Moves()
    fit_slope(model, [3, -1, -1, -1] * 8, monitor, moves)
    np.testing.assert_allclose(moves.values[3::4], RATES[:8], rtol=1e-4)
    assert_true_history(monitor, model, 8)


def test_accumulation_that_the_schedule_was_not_told_of_is_refused():
    model = slope_model(SGD(FractalSchedule(0.01), gradient_accumulation_steps=4))
    with pytest.raises(ValueError, match="accumulation_steps=1, gradient_accumulation_steps=4"):
        fit_slope(model, [0] * 8, InstabilityMonitor())
    assert weight(model) == 0


@pytest.mark.parametrize("overflow", [100.0, 1e6], ids=["in the gradient", "in the loss"])
def test_an_overflow_under_loss_scaling_uses_no_entry(overflow):
    optimizer = keras.optimizers.LossScaleOptimizer(
        SGD(FractalSchedule(0.01)), initial_scale=2.0**12
    )
    model = slope_model(optimizer, dtype="mixed_float16")
    monitor = InstabilityMonitor()
    x = np.ones((11, 1), "float32")
    x[4] = overflow
    model.fit(x, 0 * x, 1, shuffle=False, verbose=0, callbacks=[monitor])
    assert weight(model) == pytest.approx(-RATES[:10].sum(), rel=1e-5)
    np.testing.assert_allclose(monitor.history["learning_rate"], RATES[:10], rtol=1e-6)
    assert monitor.events == []


def test_the_history_is_true_over_two_fits_with_validation_beside_tensorboard(tmp_path):
    model = slope_model(SGD(FractalSchedule(0.01)))
    monitor = InstabilityMonitor(tmp_path)
    validation = np.ones((4, 1)), np.full((4, 1), 99.0)
    for _ in range(2):
        stock = keras.callbacks.TensorBoard(str(tmp_path), update_freq=1)
        fit_slope(model, [0] * 5, stock, monitor, epochs=2, validation_data=validation)
    assert_true_history(monitor, model, 20)
    steps, rates = zip(*read_events(tmp_path)["fractal/learning_rate"], strict=True)
    assert steps == tuple(range(20))
    np.testing.assert_allclose(rates, RATES[:20], rtol=1e-6)


def test_a_monitored_model_saves_and_trains_on_without_it(tmp_path):
    model = slope_model(SGD(FractalSchedule(0.01)))
    path = str(tmp_path / "model.keras")
    fit_slope(model, [0] * 3, InstabilityMonitor(), keras.callbacks.ModelCheckpoint(path))
    for resumed in (model, keras.models.load_model(path)):
        assert list(fit_slope(resumed, [0] * 3).history) == ["loss"]
        assert weight(resumed) == pytest.approx(-RATES[:6].sum())


def test_the_history_is_true_with_a_custom_train_step_and_a_base_schedule_with_no_config():
    class Flat(keras.optimizers.schedules.LearningRateSchedule):
        def __call__(self, step):
            return 0.01

    class Custom(keras.Sequential):
        def train_step(self, data):
            with tf.GradientTape() as tape:
                loss = tf.reduce_mean(self(data[0]))
            self.optimizer.apply(
                tape.gradient(loss, self.trainable_weights), self.trainable_weights
            )
            return {"loss": loss}

    model = Custom(
        [keras.Input((1,)), keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros")]
    )
    model.compile(SGD(FractalSchedule(Flat())))
    monitor = InstabilityMonitor()
    fit_slope(model, [0] * 10, monitor)
    assert_true_history(monitor, model, 10)


def test_the_history_is_true_in_a_custom_loop():
    model = slope_model(SGD(FractalSchedule(0.01)))
    monitor = InstabilityMonitor()
    hooks = keras.callbacks.CallbackList([monitor], model=model)
    hooks.on_train_begin()
    for batch in range(10):
        hooks.on_train_batch_begin(batch)
        loss = weight(model)
        model.optimizer.apply([tf.ones((1, 1))], model.trainable_weights)
        hooks.on_train_batch_end(batch, {"loss": loss})
    hooks.on_train_end()
    assert_true_history(monitor, model, 10)


def test_a_fresh_optimizer_at_a_later_epoch_is_warned_of():
    model = slope_model(SGD(FractalSchedule(0.01)))
    with pytest.warns(UserWarning, match="restarts.*initial_step=15"):
        fit_slope(model, [0] * 5, InstabilityMonitor(), initial_epoch=3, epochs=4)
    model = slope_model(SGD(FractalSchedule(0.01, initial_step=15)))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*restarts")
        fit_slope(model, [0] * 5, InstabilityMonitor(), initial_epoch=3, epochs=4)
    assert weight(model) == pytest.approx(-RATES[15:20].sum())


@pytest.mark.parametrize(
    ("kind", "options", "count"),
    [
        (SGD, {"momentum": 0.9}, 1),
        pytest.param(keras.optimizers.Adam, {}, 1, marks=pytest.mark.exhaustive),
        (SGD, {}, 0),
    ],
)
def test_the_monitor_warns_once_when_the_guarantees_do_not_apply(kind, options, count):
    model = slope_model(kind(FractalSchedule(0.01), **options))
    monitor = InstabilityMonitor()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            fit_slope(model, [5] * 10, monitor)
    assert sum("guarantees do not apply" in str(warning.message) for warning in caught) == count
