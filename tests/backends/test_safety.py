"""Under default settings no callback loses, ruins or hides a run, on any back end."""

import shutil

import keras
import numpy as np
import pytest
from keras import layers, ops
from keras.callbacks import BackupAndRestore, EarlyStopping, LambdaCallback, ModelCheckpoint
from keras.optimizers import SGD, Adam, RMSprop

from tf_fractal import (
    AutoFractal,
    FractalMultiplier,
    FractalSchedule,
    InstabilityMonitor,
    PreconditionedSGD,
    fractal_steps,
)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
GENERATOR = np.random.default_rng(0)
X = np.float32(GENERATOR.normal(size=(240, 6)) * np.geomspace(0.2, 1, 6))
Y = X.sum(1, keepdims=True)


def compiled(optimizer, *hidden, inputs=6):
    keras.utils.set_random_seed(0)
    stack = [layers.Dense(item, "relu") if isinstance(item, int) else item for item in hidden]
    model = keras.Sequential([keras.Input((inputs,)), *stack, layers.Dense(1)])
    model.compile(optimizer, "mse")
    return model


def fit(model, *callbacks, x=X, y=Y, size=16, epochs=1, **options):
    """Trains in order from a generator, which spares TensorFlow a sleep at each epoch's end."""
    batches = [(x[at : at + size], y[at : at + size]) for at in range(0, len(x), size)]
    data = (batch for _ in range(epochs + 2) for batch in batches)
    options |= {"steps_per_epoch": len(batches), "shuffle": False, "verbose": 0}
    return model.fit(data, epochs=epochs, callbacks=list(callbacks), **options).history


def error(model, x=X, y=Y):
    return float(np.mean((ops.convert_to_numpy(model(x)) - y) ** 2))


def faults(monitor):
    return [event.kind for event in monitor.events if event.kind != "spike"]


def in_time_order(shape):
    generator = np.random.default_rng(0)
    x = np.float32(generator.normal(size=(1920, 6)))
    time = np.linspace(0, 1, 1920)
    x[:, 0] = time
    trend = 20 * np.maximum(time - 0.2, 0)
    if shape == "hump":
        trend = np.minimum(trend, trend[::-1]) * 3
    y = np.float32(trend + 0.3 * generator.normal(size=1920))[:, None]
    return {"x": x, "y": y}


# A harder batch is not a worse model.


@pytest.mark.parametrize(
    "shape",
    [
        pytest.param("ramp", marks=pytest.mark.slow),
        pytest.param("hump", marks=pytest.mark.exhaustive),
    ],
)
def test_autofractal_keeps_what_it_learnt_from_data_in_time_order(shape):
    data = in_time_order(shape)
    model = compiled(PreconditionedSGD(), 32)
    first = error(model, **data)
    auto = AutoFractal()
    fit(model, auto, **data, size=32, epochs=4)
    assert "rejected" not in [decision.outcome for decision in auto.decisions]
    assert error(model, **data) < (0.02 if shape == "ramp" else 0.8) * first


@pytest.mark.slow
def test_the_monitor_leaves_a_run_on_data_in_time_order_alone():
    data = in_time_order("ramp")
    model = compiled(Adam(), 32)
    twin = compiled(Adam(), 32)
    monitor = InstabilityMonitor()
    fit(model, monitor, **data, size=32, epochs=6)
    fit(twin, **data, size=32, epochs=6)
    assert faults(monitor) == []
    np.testing.assert_equal(model.get_weights(), twin.get_weights())


@pytest.mark.parametrize(
    "rate",
    [pytest.param(1.5, marks=pytest.mark.exhaustive), 0.7],
    ids=["for good", "in bursts, and at the end"],
)
def test_the_monitor_stops_a_run_that_diverges_on_data_in_time_order(rate):
    data = in_time_order("ramp")
    model = compiled(SGD(0.01))
    faster = keras.callbacks.LearningRateScheduler(lambda epoch: 0.01 if epoch < 3 else rate)
    monitor = InstabilityMonitor()
    fit(model, monitor, faster, **data, size=32, epochs=6)
    unwatched = compiled(SGD(0.01))
    fit(unwatched, faster, **data, size=32, epochs=6)
    ruined = np.nan_to_num(error(unwatched, **data), nan=np.inf)
    assert faults(monitor) == ["divergence"]
    assert error(model, **data) < min(0.01 * ruined, 1000)


def test_outliers_that_come_in_every_epoch_do_not_hide_each_other():
    generator = np.random.default_rng(1)
    x = np.float32(generator.normal(size=(1280, 6)))
    y = np.float32(x.sum(1) + generator.normal(size=1280))[:, None]
    y[[100, 500, 900]] += np.sqrt(16 * 32)
    monitor = InstabilityMonitor()
    fit(compiled(SGD(0.02)), monitor, x=x, y=y, size=32, epochs=3)
    late = [event for event in monitor.events if event.step >= 40]
    assert [event.step for event in late] == [43, 55, 68, 83, 95, 108]
    assert all("check its data" in event.message for event in late)


# The model that the user is left with.


@pytest.mark.parametrize(
    "optimizer",
    [
        Adam,
        pytest.param(SGD, marks=pytest.mark.exhaustive),
        pytest.param(PreconditionedSGD, marks=pytest.mark.slow),
    ],
)
def test_a_nan_example_leaves_the_weights_from_just_before_it(optimizer):
    x = np.tile(X, (3, 1))
    seen = []
    x[16 * 41 + 3, 2] = np.nan
    model = compiled(optimizer(), 8, layers.BatchNormalization())
    spy = LambdaCallback(
        on_train_batch_begin=lambda batch, logs: seen.append(spy.model.get_weights())
    )
    monitor = InstabilityMonitor()
    fit(model, monitor, spy, x=x, y=np.tile(Y, (3, 1)))
    assert len(seen) == 42
    assert faults(monitor) == ["non_finite"]
    assert not monitor.healthy
    np.testing.assert_equal(model.get_weights(), seen[-1])
    before = error(model)
    fit(model, monitor, epochs=3)
    assert monitor.healthy
    assert faults(monitor) == ["non_finite"]
    assert error(model) < before


def test_a_nan_example_in_every_batch_is_an_error_that_names_the_rows():
    x = X.copy()
    model = compiled(PreconditionedSGD(), 8)
    x[[7, 9, 87, 89, 167, 169], 1] = np.nan
    with pytest.raises(ValueError, match="inputs hold NaN or infinity in rows 7, 9 of the batch"):
        fit(model, AutoFractal(), x=x, size=80, epochs=20)
    assert np.isfinite(error(model))


def gradient_descent(rates):
    """Returns the losses of the linear model on the whole set, before and after each update."""
    weights = np.vstack(compiled(SGD()).get_weights()).astype("float64")
    features = np.column_stack([X, np.ones(len(X))])
    losses = []
    for rate in [*rates, 0]:
        errors = features @ weights - Y
        losses.append(np.mean(errors**2))
        weights = weights - rate * 2 * features.T @ errors / len(X)
    return np.array(losses)


CYCLE = 0.4 * fractal_steps(0.05, 1, 8)


@pytest.mark.parametrize(
    ("reverse", "is_same_callback"), [(False, True), (True, True), (True, False)]
)
def test_the_multiplier_ends_each_fit_on_a_whole_cycle(reverse, is_same_callback):
    model = compiled(SGD(0.4))
    multiplier = FractalMultiplier(reverse=reverse)
    rates = [0.4 * fractal_steps(0.05, 1, length, reverse) for length in (8, 3)]
    fit(model, multiplier, size=240, epochs=11)
    assert error(model) == pytest.approx(gradient_descent(np.concatenate(rates))[-1], rel=1e-3)
    if not is_same_callback:
        multiplier = FractalMultiplier(reverse=reverse)
    fit(model, multiplier, size=240, epochs=11)
    assert error(model) == pytest.approx(gradient_descent(np.concatenate(rates * 2))[-1], rel=1e-2)


@pytest.mark.parametrize(
    "multiplied", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["monitor", "multiplier"]
)
def test_validation_and_checkpoints_see_settled_weights_and_training_does_not(multiplied, tmp_path):
    model = compiled(SGD(0.4 if multiplied else FractalSchedule(0.4)))
    ours = FractalMultiplier() if multiplied else InstabilityMonitor()
    stop = EarlyStopping(patience=5)
    saver = ModelCheckpoint(str(tmp_path / "{epoch}.weights.h5"), save_weights_only=True)
    logs = fit(model, stop, saver, ours, size=240, epochs=16, validation_data=(X, Y))
    true = gradient_descent([*CYCLE, *CYCLE])
    settled = np.minimum(true, true[::8].repeat(8)[:17])
    assert true[9] > 10 * settled[9]
    np.testing.assert_allclose(logs["loss"], true[:-1], rtol=1e-3)
    np.testing.assert_allclose(logs["val_loss"], settled[1:], rtol=1e-3)
    model.load_weights(tmp_path / "9.weights.h5")
    assert error(model) == pytest.approx(settled[9], rel=1e-3)


def test_a_fit_that_ends_in_mid_cycle_leaves_settled_weights_and_the_next_goes_on():
    model = compiled(SGD(FractalSchedule(0.4)))
    true = gradient_descent([*CYCLE, *CYCLE])
    monitor = InstabilityMonitor()
    fit(model, monitor, size=240, epochs=9)
    assert error(model) == pytest.approx(true[8], rel=1e-3)
    assert true[9] > 10 * true[8]
    fit(model, monitor, size=240)
    fit(model, size=240, epochs=6)
    assert error(model) == pytest.approx(true[16], rel=1e-3)


@pytest.mark.slow
def test_a_backup_holds_the_true_weights(tmp_path):
    def copy_backup(epoch, logs):
        if epoch == 9:
            shutil.copytree(tmp_path / "unbroken", tmp_path / "resumed")

    for name, others in (("unbroken", [LambdaCallback(copy_backup)]), ("resumed", [])):
        model = compiled(SGD(FractalSchedule(0.4)))
        callbacks = InstabilityMonitor(), BackupAndRestore(tmp_path / name), *others
        logs = fit(model, *callbacks, size=240, epochs=16, validation_data=(X, Y))
    assert len(logs["loss"]) == 7
    assert error(model) == pytest.approx(gradient_descent([*CYCLE, *CYCLE])[-1], rel=1e-3)


@pytest.mark.parametrize(
    ("other", "is_built"),
    [
        (Adam, False),
        pytest.param(SGD, True, marks=pytest.mark.slow),
        pytest.param(Adam, True, marks=pytest.mark.exhaustive),
        pytest.param(SGD, False, marks=pytest.mark.exhaustive),
        pytest.param(RMSprop, False, marks=pytest.mark.exhaustive),
        pytest.param(RMSprop, True, marks=pytest.mark.exhaustive),
    ],
)
def test_weights_saved_under_another_optimizer_load_and_train_on(other, is_built, tmp_path):
    path = tmp_path / "other.weights.h5"
    earlier = compiled(other(0.01), 8)
    fit(earlier)
    earlier.save_weights(path)
    model = compiled(PreconditionedSGD(), 8)
    twin = compiled(PreconditionedSGD(), 8)
    if is_built:
        model.optimizer.build(model.trainable_weights)
    model.load_weights(path)
    twin.set_weights(earlier.get_weights())
    fit(model)
    fit(twin)
    np.testing.assert_equal(model.get_weights(), twin.get_weights())


# Recovery, and what the monitor says.


@pytest.mark.parametrize("place", ["layer", pytest.param("loss", marks=pytest.mark.exhaustive)])
def test_a_nan_that_arises_in_the_model_is_skipped(place):
    def make():
        model = compiled(Adam(0.01), layers.Lambda(ops.log if place == "layer" else ops.tanh))
        model.compile(Adam(0.01), lambda y, z: (z - ops.log(y)) ** 2)
        return model

    x = 1 + np.abs(X)
    y = 1 + np.abs(Y)
    others = np.arange(240) // 16 != 5
    if place == "layer":
        x[83, 0] = -1
    else:
        y[83, 0] = -1
    model = make()
    monitor = InstabilityMonitor(on_divergence="recover")
    fit(model, monitor, x=x, y=y)
    twin = make()
    fit(twin, x=x[others], y=y[others])
    assert [(event.kind, event.cause) for event in monitor.events] == [
        ("non_finite", place),
        ("recovery", place),
    ]
    np.testing.assert_equal(model.get_weights(), twin.get_weights())


@pytest.mark.skipif(keras.backend.backend() != "jax", reason="The others raise their own error")
def test_an_index_beyond_an_embedding_is_named_and_skipped():
    x = np.arange(240 * 6).reshape(240, 6) % 10
    x[83, 2] = 10
    model = compiled(SGD(), layers.Embedding(10, 2, name="words"), layers.Flatten())
    monitor = InstabilityMonitor(on_divergence="recover")
    fit(model, monitor, x=x)
    assert faults(monitor) == ["non_finite", "recovery"]
    assert np.isfinite(error(model, x=x[:9], y=Y[:9]))
    message = monitor.events[0].message
    assert "row 3 of the batch is outside the range of layer `words`, 0 to 9" in message


@pytest.mark.parametrize(
    "way",
    [
        "backup",
        pytest.param("weights", marks=pytest.mark.slow),
        pytest.param("keras", marks=pytest.mark.slow),
    ],
)
def test_a_cut_in_a_schedule_survives_in_a_file(way, tmp_path):
    def callbacks():
        backup = BackupAndRestore(tmp_path / "backup", delete_checkpoint=False)
        monitor = InstabilityMonitor(on_divergence="recover")
        return [monitor, backup] if way == "backup" else [monitor]

    earlier = compiled(SGD(FractalSchedule(3.0)))
    fit(earlier, *callbacks(), size=30, epochs=3)
    model = compiled(SGD(FractalSchedule(3.0)))
    resumed = callbacks()
    if way == "keras":
        earlier.save(tmp_path / "model.keras")
        model = keras.models.load_model(tmp_path / "model.keras")
    elif way == "weights":
        earlier.save_weights(tmp_path / "model.weights.h5")
        model.optimizer.build(model.trainable_weights)
        resumed[0].set_model(model)
        model.load_weights(tmp_path / "model.weights.h5")
    fit(model, *resumed, size=30, epochs=4, initial_epoch=3)
    lowered = float(earlier.optimizer.learning_rate)
    assert lowered < 10
    assert faults(resumed[0]) == []
    assert resumed[0].history["learning_rate"][0] == pytest.approx(lowered, rel=1e-5)


def test_a_nan_in_the_validation_data_is_one_event():
    x = X.copy()
    monitor = InstabilityMonitor()
    x[5, 0] = np.nan
    with pytest.warns(RuntimeWarning, match="`val_loss` is nan.*validation data"):
        logs = fit(compiled(SGD()), monitor, epochs=3, validation_data=(x, Y))
    assert faults(monitor) == ["non_finite"]
    assert len(logs["loss"]) == 3


def test_a_model_whose_units_are_all_dead_is_not_healthy():
    dead = layers.Dense(8, "relu", bias_initializer=keras.initializers.Constant(-9))
    monitor = InstabilityMonitor()
    fit(compiled(SGD(), dead), monitor, epochs=6)
    assert faults(monitor) == ["stall"]
    assert not monitor.healthy


def test_a_spike_on_a_full_batch_is_not_blamed_on_its_data():
    rate = keras.optimizers.schedules.PiecewiseConstantDecay([11, 12], [0.1, 60.0, 0.4])
    monitor = InstabilityMonitor()
    fit(compiled(SGD(rate)), monitor, size=240, epochs=30)
    assert [event.kind for event in monitor.events] == ["spike"]
    assert "data" not in monitor.events[0].message


# Many short fits, and early ends.


@pytest.mark.parametrize("action", ["stop", "recover"])
def test_a_loop_of_short_fits_is_judged_as_one_run(action):
    model = compiled(SGD(0.1))
    monitor = InstabilityMonitor(on_divergence=action)
    first = error(model)
    fit(model, monitor, size=60, epochs=10)
    healthy = error(model)
    model.optimizer.learning_rate = 1.15
    for _ in range(12):
        fit(model, monitor, size=60)
        if action == "stop" and faults(monitor):
            break
    expected = {"stop": ["divergence"], "recover": ["divergence", "recovery"]}
    assert faults(monitor) == expected[action]
    assert error(model) < 3 * healthy < 0.2 * first


def test_fits_of_one_update_each_leave_settled_weights():
    model = compiled(SGD(FractalSchedule(0.4)))
    monitor = InstabilityMonitor()
    found = []
    for _ in range(16):
        fit(model, monitor, size=240)
        found.append(error(model))
    true = gradient_descent([*CYCLE, *CYCLE])
    np.testing.assert_allclose(found, np.minimum(true, true[::8].repeat(8)[:17])[1:], rtol=1e-3)


@pytest.mark.parametrize("stops_early", [False, True])
def test_a_last_update_that_ruins_the_model_is_undone(stops_early):
    def stop(epoch, logs):
        model.stop_training = stops_early and epoch == 2

    rate = keras.optimizers.schedules.PiecewiseConstantDecay([43], [0.1, 3000.0])
    model = compiled(SGD(rate))
    monitor = InstabilityMonitor()
    first = error(model)
    fit(model, monitor, LambdaCallback(on_epoch_end=stop), epochs=9 if stops_early else 3)
    assert faults(monitor) == ["divergence"]
    assert error(model) < 0.1 * first


@pytest.mark.slow
def test_autofractal_learns_around_a_bad_example_in_a_short_epoch():
    x = X.copy()
    model = compiled(PreconditionedSGD(), 8)
    x[100, 0] = np.nan
    first = error(model)
    fit(model, AutoFractal(), x=x, size=80, epochs=20)
    assert error(model) < 0.1 * first


@pytest.mark.slow
def test_autofractal_learns_in_fits_of_one_batch():
    model = compiled(PreconditionedSGD(), 8)
    first = error(model)
    auto = AutoFractal()
    for _ in range(20):
        fit(model, auto, size=240)
    assert error(model) < 0.8 * first


def test_a_rate_that_the_user_sets_after_a_cut_stays():
    model = compiled(SGD(30.0))
    fit(model, InstabilityMonitor(on_divergence="recover"), epochs=2)
    chosen = 1.5 * float(model.optimizer.learning_rate.numpy())
    model.optimizer.learning_rate = chosen
    monitor = InstabilityMonitor(on_divergence="recover")
    fit(model, monitor)
    assert monitor.history["learning_rate"][0] == pytest.approx(chosen)


@pytest.mark.slow
def test_a_swapped_average_changes_nothing_in_training():
    logs = [
        fit(
            compiled(SGD(FractalSchedule(0.4), use_ema=True)),
            keras.callbacks.SwapEMAWeights(),
            *callbacks,
            size=240,
            epochs=4,
            validation_data=(X, Y),
        )
        for callbacks in ([], [InstabilityMonitor()])
    ]
    assert logs[0] == logs[1]
