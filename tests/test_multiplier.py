import keras
import numpy as np
import pytest
import tensorflow as tf

from tests.helpers import Moves, fit_full, fit_slope, quadratic, slope_model, weight
from tf_fractal import FractalMultiplier, FractalSchedule, InstabilityMonitor, fractal_steps

SGD = keras.optimizers.SGD


def steps(count):
    """Whole cycles, and then a shorter one."""
    whole = np.tile(fractal_steps(0.05, 1, 8), count // 8)
    return np.concatenate([whole, fractal_steps(0.05, 1, count % 8)])


@pytest.mark.parametrize("order", [1, -1])
def test_reduce_on_plateau_halves_the_base_and_the_cycle_goes_on(order):
    plateau = keras.callbacks.ReduceLROnPlateau("loss", factor=0.5, patience=1, mode="max")
    model = slope_model(SGD(0.1))
    monitor = InstabilityMonitor()
    moves = Moves()
    fit_slope(model, [0] * 5, *[plateau, FractalMultiplier(), monitor][::order], moves, epochs=4)
    expected = np.repeat([0.1, 0.1, 0.05, 0.025], 5) * steps(20)
    np.testing.assert_allclose(moves.values, expected, rtol=1e-4)
    np.testing.assert_allclose(monitor.history["learning_rate"], expected, rtol=1e-6)


def test_learning_rate_scheduler_under_mirrored_strategy(mirrored):
    with mirrored.scope():
        model = slope_model(SGD(0.4))
    halve = keras.callbacks.LearningRateScheduler(lambda epoch, rate: rate / 2)
    moves = Moves()
    fit_slope(model, [0] * 5, FractalMultiplier(), halve, moves, epochs=2)
    np.testing.assert_allclose(moves.values, np.repeat([0.2, 0.1], 5) * steps(10), rtol=1e-4)


def test_options_and_accumulation_match_the_schedule():
    options = {"cycle_length": 2, "max_cycle_length": 5, "warmup_steps": 2, "initial_step": 2}
    options.update(reverse=True, slow_step_every=2)
    model = slope_model(SGD(0.1, gradient_accumulation_steps=2))
    moves = Moves()
    fit_slope(model, [0] * 30, FractalMultiplier(**options), moves)
    rates = FractalSchedule(0.1, accumulation_steps=2, total_steps=16, **options).rates(15)
    np.testing.assert_allclose(moves.values[1::2], rates, rtol=1e-4)


def test_other_callbacks_and_exceptions_only_ever_see_the_base_rate():
    model = slope_model(SGD(0.125))

    def look(batch, logs):
        raise RuntimeError(f"rate {float(model.optimizer.learning_rate.numpy())}")

    with pytest.raises(RuntimeError, match=r"rate 0\.125"):
        fit_slope(
            model, [0], keras.callbacks.LambdaCallback(on_train_batch_end=look), FractalMultiplier()
        )
    fit_slope(model, [0])
    assert weight(model) == pytest.approx(-0.125 * (steps(1)[0] + 1))


@pytest.mark.parametrize(
    ("rate", "callback"),
    [(0.1, FractalMultiplier), (FractalSchedule(0.1, total_steps=15), InstabilityMonitor)],
)
def test_a_dataset_of_unknown_length(rate, callback):
    model = slope_model(SGD(rate))
    dataset = tf.data.Dataset.from_tensors(([[1.0]], [[0.0]])).repeat(5).filter(lambda *_: True)
    model.fit(dataset, epochs=3, shuffle=False, verbose=0, callbacks=[callback()])
    assert weight(model) == pytest.approx(-0.1 * steps(15).sum())


def test_the_monitor_knows_its_overshoot_is_planned():
    model, x, y = quadratic([0.001, 0.5, 1.0], SGD(1.0))
    monitor = InstabilityMonitor()
    fit_full(model, x, y, 200, monitor, FractalMultiplier(min_curvature=0.001, cycle_length=64))
    assert monitor.history["loss"].max() > 1e4 * monitor.history["loss"][0]
    assert monitor.events == []


@pytest.mark.parametrize(
    ("rate", "executions", "count", "message"),
    [
        (FractalSchedule(0.1), 1, 1, "learning_rate"),
        (0.1, 1, 2, "Only one"),
    ],
)
def test_modes_it_cannot_serve_are_refused(rate, executions, count, message):
    model = slope_model(SGD(rate), steps_per_execution=executions)
    with pytest.raises(ValueError, match=message):
        fit_slope(model, [0] * 4, *(FractalMultiplier() for _ in range(count)))
    assert weight(model) == 0
