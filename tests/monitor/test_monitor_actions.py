"""What the monitor reports, writes and does."""

import math

import keras
import numpy as np
import pytest
from tensorboard.plugins.custom_scalar import layout_pb2

from tests.helpers import Ruin, fit_full, fit_slope, quadratic, read_events, slope_model, weight
from tf_fractal import DivergenceError, FractalSchedule, InstabilityMonitor, fractal_steps

SGD = keras.optimizers.SGD
pytestmark = pytest.mark.filterwarnings("ignore:The loss:RuntimeWarning")


def found(monitor):
    return [(event.kind, event.step) for event in monitor.events]


def test_a_spike_late_in_an_epoch_has_its_true_size():
    y = np.ones((200 * 4 + 1, 1), "float32")
    y[190 * 4 : 191 * 4] = 50
    model = slope_model(SGD(0.1))
    monitor = InstabilityMonitor()
    model.fit(0 * y, y, 4, epochs=2, shuffle=False, verbose=0, callbacks=[monitor])
    assert found(monitor) == [("spike", 190), ("spike", 391)]
    assert monitor.events[0].loss == pytest.approx(50)


@pytest.mark.parametrize("action", ["stop", "warn"])
def test_a_thousandfold_loss_that_stays_finite_is_divergence(action):
    model = slope_model(SGD(FractalSchedule(0.1)))
    monitor = InstabilityMonitor(on_divergence=action)
    with pytest.warns(RuntimeWarning, match="diverged"):
        fit_slope(model, [1] * 80, monitor, Ruin(1e6, from_batch=20), slope=1e-3)
    ((kind, step),) = found(monitor)
    assert kind == "divergence"
    assert step <= 20 + 16
    assert len(monitor.history["step"]) == (step + 1 if action == "stop" else 80)
    assert weight(model) == pytest.approx(0 if action == "stop" else 1e6, abs=0.1)


def test_a_thousandfold_loss_that_comes_from_the_data_is_no_fault():
    model = slope_model(SGD(FractalSchedule(0.1)))
    monitor = InstabilityMonitor()
    fit_slope(model, [1] * 20 + [1000] * 60, monitor, slope=0)
    assert monitor.events == []
    assert monitor.healthy
    assert model.optimizer.iterations == 80


def test_nan_gives_one_report_on_disk_and_the_next_model_starts_clean(tmp_path):
    monitor = InstabilityMonitor(tmp_path, on_divergence="raise")
    with pytest.raises(DivergenceError, match="nan at update 5") as caught:
        fit_slope(slope_model(SGD(0.1)), [1] * 5 + [math.nan] * 5, monitor)
    assert found(monitor) == [("non_finite", 5)]
    assert caught.value.event is monitor.events[0]
    assert [step for step, _ in read_events(tmp_path)["fractal/events"]] == [5]
    fit_slope(slope_model(SGD(0.1)), [1] * 8, monitor)
    assert monitor.events == []
    assert monitor.history["step"].tolist() == list(range(8))


def test_another_callbacks_exception_loses_nothing(tmp_path):
    def fail(batch, logs):
        if batch == 24:
            raise KeyboardInterrupt

    monitor = InstabilityMonitor(tmp_path)
    other = keras.callbacks.LambdaCallback(on_train_batch_end=fail)
    with pytest.raises(KeyboardInterrupt):
        fit_slope(slope_model(SGD(0.1)), [1] * 20 + [50] + [1] * 9, monitor, other, slope=0)
    series = read_events(tmp_path)
    assert len(series["fractal/loss"]) == 25
    assert series["fractal/events"][0][0] == 20


def test_a_nan_on_only_the_second_replica_is_found(mirrored):
    with mirrored.scope():
        model = slope_model(SGD(0.1))
    y = np.ones((20, 1), "float32")
    y[2 * 6 + 1] = math.nan
    monitor = InstabilityMonitor()
    model.fit(np.zeros_like(y), y, 2, shuffle=False, verbose=0, callbacks=[monitor])
    assert found(monitor) == [("non_finite", 6)]


def test_overflow_that_loss_scaling_cannot_cure_is_reported():
    model = slope_model(keras.optimizers.LossScaleOptimizer(SGD(0.1)), dtype="mixed_float16")
    monitor = InstabilityMonitor()
    fit_slope(model, [1] * 30, monitor, slope=1e6)
    assert found(monitor) == [("non_finite", 0)]


def test_new_data_in_a_second_fit_is_no_fault():
    model = slope_model(SGD(0.1))
    monitor = InstabilityMonitor()
    for level in (0.1, 30):
        fit_slope(model, [level] * 50, monitor, slope=0)
    assert monitor.events == []


@pytest.mark.parametrize("executions", [1, 3])
def test_restore_brings_back_healthy_weights_and_optimizer_state(executions):
    def run(updates, *callbacks):
        rate = keras.optimizers.schedules.PiecewiseConstantDecay([55], [0.02, 30.0])
        model, x, y = quadratic([0.1, 1.0], SGD(rate, momentum=0.5), steps_per_execution=executions)
        fit_full(model, x, y, updates, *callbacks)
        return [variable.numpy() for variable in model.weights + model.optimizer.variables]

    restored = run(99, InstabilityMonitor(restore_weights=True))
    for value, expected in zip(restored, run(48), strict=True):
        np.testing.assert_array_equal(value, expected)


def test_restoring_drops_the_losses_of_an_update_that_was_still_accumulating():
    model = slope_model(SGD(0.1, gradient_accumulation_steps=2))
    monitor = InstabilityMonitor(on_divergence="warn", restore_weights=True)
    fit_slope(model, [1] * 4 + [math.nan] + [1] * 6, monitor)
    assert found(monitor) == [("non_finite", 2)]
    assert np.isfinite(monitor.history["loss"]).all()


def test_restore_after_a_blow_up_in_the_first_cycle_of_a_lazily_built_model():
    model = keras.Sequential([keras.layers.Dense(1, kernel_initializer="ones")])
    model.compile(SGD(FractalSchedule(50.0)), "mse")
    monitor = InstabilityMonitor(restore_weights=True)
    fit_full(model, np.ones((2, 1), "float32"), np.zeros((2, 1), "float32"), 40, monitor)
    assert len(monitor.events) == 1
    assert monitor.history["loss"][0] == 1
    assert [value.item() for value in model.get_weights()] == [1, 0]


def test_every_tag_has_its_true_value(tmp_path):
    curvatures = np.array([0.1, 0.9])
    model, x, y = quadratic(curvatures, SGD(FractalSchedule(1.0)))
    fit_full(
        model, x, y, 16, InstabilityMonitor(tmp_path, curvature_data=(x, y), curvature_every=2)
    )
    steps = np.resize(fractal_steps(0.05, 1, 8), 16)
    errors = np.cumprod(1 - np.outer([0, *steps], curvatures), axis=0)
    losses = (errors**2 @ curvatures / 2)[:16]
    expected = {
        "learning_rate": (range(16), steps),
        "multiplier": (range(16), steps),
        "loss": (range(16), losses),
        "cycle_loss": (range(16), losses[::8].repeat(8)),
        "cycle_peak_loss": ([7, 15], losses.reshape(2, 8).max(1)),
        "cycle_distance": ([7, 15], np.linalg.norm(np.diff(errors[::8], axis=0), axis=1)),
        "spike_count": ([7, 15], [0, 0]),
        "max_curvature": ([0, 16], [0.9, 0.9]),
        "stable_rate": ([0, 16], [2 / 0.9] * 2),
    }
    series = read_events(tmp_path)
    for name, (at, values) in expected.items():
        np.testing.assert_allclose(
            series[f"fractal/{name}"], np.transpose([at, values]), rtol=2e-3, err_msg=name
        )
    layout = layout_pb2.Layout.FromString(series["custom_scalars__config__"][0][1])
    assert [list(chart.multiline.tag) for chart in layout.category[0].chart] == [
        ["^at_a_glance/largest_rate$", "^fractal/stable_rate$"],
        ["^fractal/learning_rate$", "^fractal/critical_rate$"],
        ["^fractal/loss$", "^at_a_glance/loss$"],
    ]


@pytest.mark.parametrize(("rate", "bound"), [(FractalSchedule(0.5), 2), (0.8, 2.5)])
def test_curvature_past_the_bound_is_warned_of(rate, bound):
    model, x, y = quadratic([0.1, 3.0], SGD(rate))
    with pytest.warns(RuntimeWarning, match=f"curvature is 3, above the bound of {bound} "):
        fit_full(model, x, y, 2, InstabilityMonitor(curvature_data=(x, y)))


def test_an_unwritable_log_directory_fails_before_training(tmp_path):
    (tmp_path / "file").touch()
    model = slope_model(SGD(0.1))
    with pytest.raises(OSError, match="log_dir"):
        fit_slope(model, [1], InstabilityMonitor(tmp_path / "file" / "logs"))
    assert int(model.optimizer.iterations.numpy()) == 0


@pytest.mark.parametrize(
    "bad",
    [
        {"log_dir": 3},
        {"on_divergence": "halt"},
        {"restore_weights": "yes"},
        {"curvature_every": 0},
        {"micro_batch_size": 0},
        {"curvature_data": (np.ones(3), np.ones(4))},
    ],
    ids=lambda bad: next(iter(bad)),
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        InstabilityMonitor(**bad)
