"""`on_divergence="recover"`, judged by what the weights did."""

import functools
import pickle
import warnings
from types import SimpleNamespace

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers
from keras.optimizers import SGD, schedules

from benchmarks import common, recovery
from tests.helpers import (
    Ruin,
    fit_full,
    fit_slope,
    in_batches,
    quadratic,
    read_events,
    slope_model,
    weight,
)
from tf_fractal import (
    AutoFractal,
    FractalMultiplier,
    FractalSchedule,
    InstabilityMonitor,
    PreconditionedSGD,
)
from tf_fractal.fit.records import Update
from tf_fractal.monitor.detector import Detector
from tf_fractal.monitor.setbacks import SetbackFinder
from tf_fractal.trainers.training import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
X = np.random.default_rng(0).normal(size=(96, 4)).astype("float32")
Y = X.sum(1, keepdims=True)
MOMENTUM = functools.partial(SGD, momentum=0.5)


def recovering(**options):
    return InstabilityMonitor(on_divergence="recover", **options)


def kinds(monitor):
    return [event.kind for event in monitor.events]


def network(optimizer, *middle, dtype=None, **options):
    keras.utils.set_random_seed(0)
    hidden = layers.Dense(8, "tanh", dtype=dtype)
    model = keras.Sequential([hidden, *(make() for make in middle), layers.Dense(1)])
    model.compile(optimizer, "mse", metrics=["mae"], **options)
    return model


def fit(model, x, y, *callbacks, epochs=1, batch_size=8):
    data = in_batches(x, y, batch_size)
    return model.fit(data, epochs=epochs, shuffle=False, verbose=0, callbacks=list(callbacks))


def state(model):
    return [variable.numpy() for variable in model.variables + model.optimizer.variables]


def assert_same_state(model, twin):
    np.testing.assert_equal(state(model), state(twin))


def rewound(model, untrained):
    """Gives a model the state of its untrained twin, which saves tracing the twin's step."""
    if not untrained.built:
        untrained.build((None, 4))
    untrained.optimizer.build(untrained.trainable_weights)
    variables = model.variables + model.optimizer.variables
    for variable, value in zip(variables, state(untrained), strict=True):
        variable.assign(value)
    return model


@pytest.mark.parametrize(
    ("row", "optimizer", "options"),
    [
        pytest.param(2, MOMENTUM, {"jit_compile": True}, marks=pytest.mark.exhaustive),
        (90, MOMENTUM, {"steps_per_execution": 5}),
        pytest.param(2, MOMENTUM, {"run_eagerly": True}, marks=pytest.mark.exhaustive),
        pytest.param(42, lambda: SGD(gradient_accumulation_steps=3), {}, marks=pytest.mark.slow),
        pytest.param(
            42,
            lambda: keras.optimizers.LossScaleOptimizer(SGD()),
            {"dtype": "mixed_float16"},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["XLA", "executions", "eager", "accumulation", "loss scaling"],
)
def test_a_bad_batch_is_as_if_it_had_never_come(row, optimizer, options):
    """`tests/backends` has the plain case."""
    middle = layers.BatchNormalization, lambda: layers.Dropout(0.2, seed=1)
    poisoned = X.copy()
    others = np.arange(96) // 8 != row // 8
    poisoned[row, 1] = np.nan
    model = network(optimizer(), *middle, **options)
    monitor = recovering()
    logs = fit(model, poisoned, Y, monitor).history
    found = state(model)
    rewound(model, network(optimizer(), *middle, **options))
    expected = fit(model, X[others], Y[others]).history
    np.testing.assert_equal(found, state(model))
    assert logs == {name: pytest.approx(values, rel=1e-5) for name, values in expected.items()}
    assert [(e.kind, e.cause, e.rows) for e in monitor.events] == [
        ("non_finite", "inputs", (2,)),
        ("recovery", "inputs", (2,)),
    ]


@pytest.mark.slow
def test_a_bad_example_on_the_second_replica_skips_the_batch(mirrored):
    with mirrored.scope():
        model = network(MOMENTUM(), layers.BatchNormalization)
        model.build((None, 4))
    y = Y.copy()
    others = np.arange(96) // 8 != 5
    y[46] = np.inf
    monitor = recovering()
    logs = fit(model, X, y, monitor).history
    found = state(model)
    rewound(model, network(MOMENTUM(), layers.BatchNormalization))
    expected = fit(model, X[others], Y[others]).history
    np.testing.assert_equal(found, state(model))
    assert logs["loss"] == pytest.approx(expected["loss"], rel=1e-5)
    assert (monitor.events[0].cause, monitor.events[0].rows) == ("targets", (6,))


@pytest.mark.parametrize(("value", "kind"), [(0.0, "non_finite"), (1e30, "spike")])
def test_finite_data_that_breaks_the_model_is_skipped_and_the_rate_stays(value, kind):
    def build():
        keras.utils.set_random_seed(0)
        root = layers.Lambda(lambda x: x**0.25 + 0 / x)
        model = keras.Sequential([keras.Input((4,)), root, layers.Dense(1)])
        model.compile(SGD(0.02), "mse")
        return model

    x = np.abs(X)
    others = np.arange(96) // 8 != 10
    x[83] = value
    model = build()
    monitor = recovering()
    fit(model, x, Y, monitor)
    twin = build()
    fit(twin, x[others], Y[others])
    assert_same_state(model, twin)
    assert kinds(monitor) == [kind, "recovery"]


def test_the_run_stops_when_most_batches_are_bad():
    y = Y.copy()
    y[8:] = np.nan
    model = network(SGD())
    monitor = recovering()
    with pytest.warns(RuntimeWarning, match="11 of the last 12 batches were bad. Training stops"):
        logs = fit(model, X, y, monitor, epochs=50).history
    assert len(logs["loss"]) == 1
    assert np.isfinite(logs["loss"]).all()
    assert "Training stops" in monitor.events[-1].message


def test_a_healthy_run_is_untouched(digits):
    def run(*callbacks):
        keras.utils.set_random_seed(0)
        hidden = [layers.Dense(32, "relu"), layers.BatchNormalization(), layers.Dropout(0.2)]
        model = keras.Sequential([keras.Input((64,)), *hidden, layers.Dense(10, "softmax")])
        model.compile(SGD(FractalSchedule(0.05)), "sparse_categorical_crossentropy")
        fit(model, *digits, *callbacks, epochs=2, batch_size=32)
        return model

    monitor = recovering()
    assert_same_state(run(monitor), run())
    assert monitor.events == []


class Flat(schedules.LearningRateSchedule):
    def __call__(self, step):
        return 300.0


@pytest.mark.parametrize(
    ("rate", "callbacks"),
    [
        pytest.param(1e9, [], marks=pytest.mark.exhaustive),
        pytest.param(
            schedules.CosineDecay(0.0, 400, warmup_target=300.0, warmup_steps=100),
            [],
            marks=pytest.mark.slow,
        ),
        (FractalSchedule(30.0, min_curvature=0.01, cycle_length=32, reverse=True), []),
        (30.0, [FractalMultiplier()]),
        pytest.param(
            1.0,
            [keras.callbacks.LearningRateScheduler(lambda epoch: 300.0)],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["number", "warm-up", "reversed", "multiplier", "scheduler"],
)
def test_a_rate_too_high_is_lowered_and_stays_so_in_the_saved_model(rate, callbacks, tmp_path):
    model, x, y = quadratic([0.3, 1.0], SGD(rate))
    data = tf.data.Dataset.from_tensors((x, y)).repeat()
    monitor = recovering(log_dir=tmp_path)
    logs = model.fit(
        data,
        steps_per_epoch=96,
        epochs=2,
        shuffle=False,
        verbose=0,
        callbacks=[monitor, *callbacks],
    ).history
    np.testing.assert_allclose(model.get_weights()[0], 1, atol=1e-2)
    assert kinds(monitor).count("recovery") == 1
    assert logs["loss"][0] < 10
    assert monitor.history["step"].tolist() == list(range(192))
    assert read_events(tmp_path)["fractal/recovery_count"] == [(monitor.events[-1].step, 1)]
    model.save(tmp_path / "model.keras")
    loaded = keras.models.load_model(tmp_path / "model.keras")
    assert float(loaded.optimizer.learning_rate) == pytest.approx(
        float(model.optimizer.learning_rate)
    )


@pytest.mark.exhaustive
def test_a_custom_schedule_with_no_config_is_lowered_under_mirrored_strategy(mirrored):
    with mirrored.scope():
        model, x, y = quadratic([0.3, 1.0], SGD(Flat()))
    fit_full(model, x, y, 100, recovering())
    np.testing.assert_allclose(model.get_weights()[0], 1, atol=1e-2)


@pytest.mark.slow
def test_a_late_blow_up_keeps_the_progress_before_it():
    rate = schedules.PiecewiseConstantDecay([400], [0.02, 300.0])
    model, x, y = quadratic([0.1, 1.0], SGD(rate, momentum=0.5, gradient_accumulation_steps=2))
    monitor = recovering()
    fit_full(model, x, y, 440, monitor)
    losses = monitor.history["loss"]
    step = monitor.events[-1].step
    assert kinds(monitor) == ["divergence", "recovery"]
    assert losses[step + 1] in losses[128:201]
    assert losses[-1] < losses[step + 1]


@pytest.mark.parametrize("limit", [0, 2])
def test_the_run_stops_on_healthy_weights_when_the_cuts_are_spent(limit):
    model = slope_model(SGD(0.1))
    monitor = recovering(max_recoveries=limit)
    with pytest.warns(RuntimeWarning, match=f"max_recoveries={limit}.*Training stops"):
        fit_slope(model, [1] * 203, monitor, Ruin(500.0, from_batch=3))
    assert kinds(monitor).count("recovery") <= limit + 3
    assert weight(model) == 0
    assert sum("rate is divided" in event.message for event in monitor.events) == limit


@pytest.mark.parametrize(
    "rate",
    [pytest.param(lambda: 300.0, marks=pytest.mark.exhaustive), lambda: FractalSchedule(30.0)],
    ids=["number", "schedule"],
)
def test_a_lowered_rate_comes_back_with_the_state(rate):
    model, x, y = quadratic([0.3, 1.0], SGD(rate()))
    monitor = recovering()
    fit_full(model, x, y, 16, monitor)
    state = checkpoint.decode(checkpoint.encode(monitor.get_state()))
    fresh = quadratic([0.3, 1.0], SGD(rate()))[0]
    fresh.set_weights(model.get_weights())
    fresh.optimizer.iterations.assign(16)
    for trained in (model, fresh):  # The first has the lower rate already.
        resumed = recovering()
        resumed.set_state(state)
        fit_full(trained, x, y, 8, resumed)
        assert resumed.events == monitor.events
    assert_same_state(fresh, model)
    assert pickle.loads(pickle.dumps(resumed)).events == monitor.events


@pytest.mark.parametrize(
    "optimizer", [SGD, pytest.param(PreconditionedSGD, marks=pytest.mark.exhaustive)]
)
def test_under_autofractal_batches_are_skipped_and_the_rate_is_left(optimizer):
    x = X.copy()
    x[[3, 50]] = np.nan
    model = network(optimizer())
    monitor = recovering()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*guarantees")
        logs = fit(model, x, Y, monitor, AutoFractal(), epochs=6).history
    assert kinds(monitor) == ["non_finite", "recovery"] * 12
    assert logs["loss"][-1] < 0.7 * logs["loss"][0]


def test_what_a_recovery_cannot_undo_is_refused_before_training():
    model = slope_model(SGD(lambda: 0.1))
    with pytest.raises(ValueError, match="Received a function"):
        fit_slope(model, [1], recovering())
    model = slope_model(SGD(0.1))
    with pytest.raises(ValueError, match="train_function"):
        keras.callbacks.CallbackList([recovering()], model=model).on_train_begin()
    assert weight(model) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "updates",
    [
        49,
        pytest.param(50, marks=pytest.mark.exhaustive),
        pytest.param(53, marks=pytest.mark.exhaustive),
    ],
)
def test_a_rescued_run_ends_no_worse_than_its_last_whole_cycle(updates):
    def run(updates):
        model, x, y = quadratic([0.01, 1.0], SGD(FractalSchedule(30.0)))
        monitor = recovering()
        fit_full(model, x, y, updates, monitor)
        assert len(monitor.history["step"]) == model.optimizer.iterations.numpy() == updates
        return np.mean((model(x) - y) ** 2)

    assert run(updates) <= run(48)


@pytest.mark.parametrize(
    ("peak_loss", "dead", "is_fault"), [(10.0, 0.8, True), (10.0, 0.5, False), (1.0, 0.8, False)]
)
def test_a_layer_that_a_blow_up_has_killed_is_a_fault(peak_loss, dead, is_fault):
    def activation_statistics(saved_weights=None):
        layer = SimpleNamespace(name="a", path="a", dead=0.1 if saved_weights else dead)
        return SimpleNamespace(layers=[layer])

    def step(loss):
        return SimpleNamespace(number=15, loss=loss, update=Update(0.1, loss, 8))

    inspector = SimpleNamespace(activation_statistics=activation_statistics)
    finder = SetbackFinder(inspector, checkpoint=SimpleNamespace(state="saved weights"))
    detector = Detector()
    detector.observe(0, 1.0)
    assert finder.observe(step(peak_loss), place=None, level=None, detector=detector) is None
    fault = finder.observe(step(1.0), place=None, level=1.0, detector=detector)
    if is_fault:
        assert (fault.kind, fault.layer) == ("stall", "a")
    else:
        assert fault is None


@pytest.mark.parametrize(
    "seed", [pytest.param(0, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.exhaustive)]
)
def test_a_warm_up_that_slowly_undoes_the_progress_is_lowered(real_data, seed):
    """The degrading weights must not replace the saved ones."""
    peak = recovery.warm_adam(1.8)
    loss, monitor = recovery.rescue(peak, common.mnist(recovery.EXAMPLES), seed, updates=400)
    assert "recovery" in kinds(monitor)
    assert loss < 0.3
