"""The monitor on whichever back end `KERAS_BACKEND` names."""

import warnings

import keras
import numpy as np
import pytest
from keras import layers, ops, optimizers
from keras.optimizers import SGD, Adam

from tests.helpers import IS_OLD_KERAS, read_events
from tf_fractal import (
    DivergenceError,
    FractalMultiplier,
    FractalSchedule,
    InstabilityMonitor,
    PreconditionedSGD,
    fractal_steps,
)
from tf_fractal.fit.training_state import TrainingState

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
BACKEND = keras.backend.backend()
X = np.random.default_rng(0).normal(size=(96, 4)).astype("float32")
Y = X.sum(1, keepdims=True)


def compiled(optimizer, *hidden, **options):
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((4,)), *(make() for make in hidden), layers.Dense(1)])
    model.compile(optimizer, "mse", **options)
    return model


def fit(model, *callbacks, x=X, y=Y, epochs=1):
    """Trains from a generator, since autotuning would sleep at each epoch's end on TensorFlow."""
    batches = [(x[at : at + 8], y[at : at + 8]) for at in range(0, len(x), 8)]
    data = (batch for _ in range(epochs + 1) for batch in batches)
    options = {"steps_per_epoch": len(batches), "shuffle": False, "verbose": 0}
    return model.fit(data, epochs=epochs, callbacks=list(callbacks), **options).history


def error(model):
    return float(np.mean((ops.convert_to_numpy(model(X)) - Y) ** 2))


def state(model):
    return [variable.numpy() for variable in model.variables + model.optimizer.variables]


def kinds(monitor):
    return [event.kind for event in monitor.events]


def recovering():
    return InstabilityMonitor(on_divergence="recover")


@pytest.mark.parametrize("multiplied", [False, True], ids=["schedule", "multiplier"])
def test_each_update_has_its_true_step_rate_and_loss(multiplied, tmp_path):
    model = compiled(SGD(0.01 if multiplied else FractalSchedule(0.01)))
    weights = np.vstack(model.get_weights())
    features = np.column_stack([X, np.ones(96)])
    monitor = InstabilityMonitor(tmp_path)
    others = [FractalMultiplier()] if multiplied else []
    logs = fit(model, monitor, *others, epochs=2)
    rates = 0.01 * np.resize(fractal_steps(0.05, 1, 8), 24)
    losses = []
    for rate, rows in zip(rates, np.arange(192).reshape(24, 8) % 96, strict=True):
        errors = features[rows] @ weights - Y[rows]
        losses.append(np.mean(errors**2))
        weights = weights - rate * features[rows].T @ errors / 4
    assert monitor.history["step"].tolist() == list(range(24))
    assert monitor.events == []
    np.testing.assert_allclose(monitor.history["learning_rate"], rates, rtol=1e-6)
    np.testing.assert_allclose(monitor.history["loss"], losses, rtol=1e-3)
    np.testing.assert_allclose(logs["loss"], np.reshape(losses, (2, 12)).mean(1), rtol=1e-3)
    np.testing.assert_allclose(np.vstack(model.get_weights()), weights, atol=1e-4)


@pytest.mark.parametrize("action", ["stop", "raise"])
def test_the_first_weights_are_restored_under_an_average_that_was_still_empty(action):
    model = compiled(SGD(50.0, use_ema=True))
    first = model.get_weights()
    monitor = InstabilityMonitor(on_divergence=action, restore_weights=True)
    if action == "raise":
        with pytest.raises(DivergenceError):
            fit(model, monitor)
    else:
        assert len(fit(model, monitor, epochs=3)["loss"]) == 1
    assert kinds(monitor) == ["divergence"]
    np.testing.assert_equal(model.get_weights(), first)


def test_a_recovered_average_is_as_at_the_recovered_rate():
    model = compiled(SGD(50.0, use_ema=True))
    monitor = recovering()
    fit(model, monitor, epochs=4)
    lost = monitor.events[-1].step + 1
    twin = compiled(SGD(float(model.optimizer.learning_rate.numpy()), use_ema=True))
    first = error(twin)
    fit(twin, x=np.tile(X, (4, 1))[8 * lost :], y=np.tile(Y, (4, 1))[8 * lost :])
    assert error(model) == pytest.approx(error(twin), rel=1e-3)
    assert error(model) < 0.6 * first


def test_a_bad_batch_is_as_if_it_had_never_come():
    hidden = layers.BatchNormalization, lambda: layers.Dropout(0.2, seed=1)
    x = X.copy()
    others = np.arange(96) // 8 != 5
    x[42, 1] = np.nan
    model, twin = (compiled(Adam(use_ema=True), *hidden, metrics=["mae"]) for _ in range(2))
    monitor = recovering()
    logs = fit(model, monitor, x=x)
    expected = fit(twin, x=X[others], y=Y[others])
    np.testing.assert_equal(state(model), state(twin))
    assert logs == {name: pytest.approx(values, rel=1e-5) for name, values in expected.items()}
    assert [(e.kind, e.cause, e.rows) for e in monitor.events] == [
        ("non_finite", "inputs", (2,)),
        ("recovery", "inputs", (2,)),
    ]


@pytest.mark.parametrize(
    ("optimizer", "options"),
    [
        (lambda: SGD(FractalSchedule(3.0)), {}),
        (lambda: SGD(300.0, momentum=0.5), {"steps_per_execution": 4}),
        pytest.param(
            lambda: optimizers.LossScaleOptimizer(SGD(300.0, gradient_accumulation_steps=2)),
            {},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["schedule", "executions", "loss scaling and accumulation"],
)
def test_a_rate_too_high_is_lowered(optimizer, options):
    model = compiled(optimizer(), **options)
    monitor = recovering()
    logs = fit(model, monitor, epochs=8)
    assert kinds(monitor).count("recovery") == 1
    assert np.isfinite(logs["loss"][-1])
    assert error(model) < 1e-2


def test_a_skip_within_an_execution_says_how_many_batches_it_cost():
    x = X.copy()
    x[42, 0] = np.nan
    model = compiled(SGD(0.05), steps_per_execution=4)
    monitor = recovering()
    fit(model, monitor, x=x)
    skipped = 12 - int(model.optimizer.iterations.numpy())
    assert skipped == (4 if BACKEND == "jax" else 1)
    expected = {1: "The batch was skipped", 4: "All 4 batches"}
    assert expected[skipped] in monitor.events[-1].message


@pytest.mark.skipif(not hasattr(optimizers, "MultiOptimizer"), reason="needs a newer Keras")
def test_each_rate_of_a_multi_optimizer_is_lowered():
    kernels = SGD(50.0)
    biases = SGD(25.0, momentum=0.1)
    model = compiled(
        optimizers.MultiOptimizer(optimizers.OptimizerMap(kernels, {".*bias": biases}))
    )
    monitor = recovering()
    fit(model, monitor, epochs=4)
    assert monitor.history["step"].tolist() == list(range(48))
    assert error(model) < 1e-2
    assert kernels.learning_rate.numpy() == 2 * biases.learning_rate.numpy() < 1


@pytest.mark.parametrize(
    "action",
    [
        pytest.param("recover", marks=pytest.mark.slow),
        pytest.param("stop", marks=pytest.mark.exhaustive),
    ],
)
def test_preconditioned_sgd_comes_back_from_a_ruinous_multiplier(action):
    model = compiled(PreconditionedSGD(learning_rate=1e4), lambda: layers.Dense(8))
    first = error(model)
    monitor = InstabilityMonitor(on_divergence=action, restore_weights=True)
    fit(model, monitor, epochs=8)
    if action == "recover":
        assert error(model) < 0.3 * first
    else:
        assert error(model) == first


def test_the_layer_behind_a_nan_is_named():
    x = np.abs(X)
    x[43, 2] = 0
    model = compiled(SGD(0.01), lambda: layers.Lambda(ops.log, name="logarithm"))
    monitor = InstabilityMonitor()
    fit(model, monitor, x=x)
    assert [(e.step, e.cause, e.layer, e.rows) for e in monitor.events] == [
        (5, "layer", "logarithm", (3,))
    ]


def test_dead_units_are_a_stall():
    dead = keras.initializers.Constant(-9)
    model = compiled(SGD(0.01), lambda: layers.Dense(8, "relu", name="a", bias_initializer=dead))
    monitor = InstabilityMonitor()
    fit(model, monitor, epochs=8)
    assert [(event.kind, event.layer) for event in monitor.events] == [("stall", "a")]


def test_a_monitor_needs_no_list_and_leaves_the_model_usable():
    model = compiled(SGD(0.01))
    monitor = InstabilityMonitor()
    model.fit(X, Y, 8, verbose=0, validation_data=(X, Y), callbacks=monitor)
    model.train_on_batch(X[:8], Y[:8])
    assert monitor.history["step"].tolist() == list(range(12))
    assert model.optimizer.iterations.numpy() == 13


def test_the_distance_of_each_cycle_is_that_of_the_weights(tmp_path):
    def note_weights(batch=None, logs=None):
        seen.append(np.concatenate([w.numpy().ravel() for w in spy.model.weights]))

    seen = []
    model = compiled(SGD(FractalSchedule(0.02, cycle_length=4)))
    spy = keras.callbacks.LambdaCallback(
        on_train_begin=note_weights, on_train_batch_end=note_weights
    )
    fit(model, InstabilityMonitor(tmp_path), spy)
    steps, distances = np.transpose(read_events(tmp_path)["fractal/cycle_distance"])
    assert steps.tolist() == [3, 7, 11]
    assert distances == pytest.approx(np.linalg.norm(np.diff(seen[::4], axis=0), axis=1), rel=1e-5)


@pytest.mark.parametrize(
    "cycle_length", [pytest.param(8, marks=pytest.mark.exhaustive), 32], ids=["layers", "distance"]
)
def test_the_weights_are_charted_in_executions_shorter_than_a_cycle(cycle_length, tmp_path):
    schedule = FractalSchedule(0.01, cycle_length=cycle_length)
    model = compiled(SGD(schedule), steps_per_execution=4)
    fit(model, InstabilityMonitor(tmp_path), epochs=3)
    series = read_events(tmp_path)
    assert len(series[f"update_ratio/{model.layers[0].name}"]) > 1
    assert all(distance > 0 for _, distance in series["fractal/cycle_distance"])


def test_the_monitor_warns_when_it_sees_no_step_or_no_loss():
    hooks = keras.callbacks.CallbackList([InstabilityMonitor()], model=compiled(SGD()))
    hooks.on_train_begin()
    with pytest.warns(RuntimeWarning, match="saw no step"):
        hooks.on_epoch_end(0)
    hooks.on_train_begin()
    hooks.on_train_batch_begin(0)
    with pytest.warns(RuntimeWarning, match='no log with "loss"'):
        hooks.on_train_batch_end(0, {"accuracy": 0.5})


# Nadam has a variable that `variables` does not list, and Muon treats its weights in two ways.
MAIN_OPTIMIZERS = [SGD, Adam, optimizers.Nadam, optimizers.Muon, PreconditionedSGD]
OTHER_OPTIMIZERS = [
    pytest.param(kind, marks=pytest.mark.exhaustive)
    for kind in vars(optimizers).values()
    if isinstance(kind, type)
    and issubclass(kind, optimizers.Optimizer)
    and kind not in MAIN_OPTIMIZERS
    and kind.__name__ not in ("Optimizer", "LossScaleOptimizer", "MultiOptimizer")
]


@pytest.mark.parametrize("updates", [0, 2], ids=["not yet built", "in training"])
@pytest.mark.parametrize("kind", MAIN_OPTIMIZERS + OTHER_OPTIMIZERS, ids=lambda kind: kind.__name__)
def test_training_goes_on_from_a_restored_state_as_if_unbroken(kind, updates):
    def update(model, *gradients):
        for gradient in gradients:
            weights = model.trainable_weights
            model.optimizer.apply([ops.full(w.shape, gradient) for w in weights], weights)

    def make():
        if BACKEND == "jax":  # Its loss scaling works only within `fit`.
            return compiled(kind(use_ema=True))
        return compiled(optimizers.LossScaleOptimizer(kind(use_ema=True), initial_scale=2.0))

    if kind is optimizers.Muon and IS_OLD_KERAS:
        pytest.skip("Keras 3.12's Muon fails under loss scaling, with or without this package")
    model = make()
    twin = make()
    update(model, *[0.5] * updates)
    update(twin, *[0.5] * updates)
    saved = TrainingState(model)
    update(model, 1e3, np.nan)
    saved.restore()
    for trained in (model, twin):
        update(trained, -1.0)
        trained.optimizer.finalize_variable_values(trained.trainable_weights)
    np.testing.assert_equal(state(model), state(twin))


class Gan(keras.Model):
    """As in Keras's guides: `compile` takes two optimizers, and the logs hold two losses."""

    def __init__(self):
        super().__init__()
        self.generator = keras.Sequential([keras.Input((4,)), layers.Dense(4)])
        self.critic = keras.Sequential([keras.Input((4,)), layers.Dense(1)])
        self.trackers = [keras.metrics.Mean(name=name) for name in ("d_loss", "g_loss")]
        self.noise = keras.random.SeedGenerator(0)
        self.built = True

    def compile(self, d_optimizer, g_optimizer):
        super().compile()
        self.d_optimizer = d_optimizer
        self.g_optimizer = g_optimizer

    def train_step(self, data):
        def score(examples, target):
            return ops.mean((self.critic(examples) - target) ** 2)

        def fake():
            return self.generator(keras.random.normal((8, 4), seed=self.noise))

        losses = (
            descend(self.d_optimizer, self.critic, lambda: score(data[0], 1) + score(fake(), 0)),
            descend(self.g_optimizer, self.generator, lambda: score(fake(), 1)),
        )
        for tracker, loss in zip(self.trackers, losses, strict=True):
            tracker.update_state(loss)
        return {tracker.name: tracker.result() for tracker in self.trackers}


def descend(optimizer, network, function):
    weights = network.trainable_weights
    if BACKEND == "torch":
        import torch

        loss = function()
        gradients = torch.autograd.grad(loss, [w.value for w in weights])
        with torch.no_grad():
            optimizer.apply(gradients, weights)
        return loss.detach()
    import tensorflow as tf

    with tf.GradientTape() as tape:
        loss = function()
    optimizer.apply(tape.gradient(loss, weights), weights)
    return loss


def gan(d_rate, g_rate):
    keras.utils.set_random_seed(0)
    model = Gan()
    model.compile(SGD(d_rate, momentum=0.1), SGD(g_rate, momentum=0.1))
    return model


stateful = pytest.mark.skipif(BACKEND == "jax", reason="JAX's `fit` carries one optimizer's state")


@stateful
def test_a_healthy_gan_is_recorded_at_every_step_and_left_alone():
    model = gan(0.02, 0.01)
    monitor = recovering()
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        logs = fit(model, monitor, epochs=2)
        fit(model, monitor, epochs=2)
    history = monitor.history
    assert history["step"].tolist() == list(range(48))
    assert monitor.events == []
    assert history["learning_rate"] == pytest.approx(0.02)
    for name, means in fit(gan(0.02, 0.01), epochs=2).items():
        assert logs[name] == pytest.approx(means, rel=1e-5)
        assert history[name][:24].reshape(2, 12).mean(1) == pytest.approx(means, rel=1e-5)


@stateful
@pytest.mark.parametrize(
    "rates",
    [(0.7, 1e-9), pytest.param((1e-12, 2.0), marks=pytest.mark.exhaustive)],
    ids=["critic", "generator"],
)
def test_a_gan_that_diverges_gets_its_weights_and_both_optimizers_back(rates):
    model = gan(*rates)
    monitor = InstabilityMonitor(restore_weights=True)
    first = model.get_weights()
    fit(model, monitor, epochs=3)
    assert kinds(monitor) == ["divergence"]
    assert "`g_loss` is" in monitor.events[0].message
    np.testing.assert_equal(model.get_weights(), first)
    for optimizer in (model.d_optimizer, model.g_optimizer):
        assert not any(v.numpy().any() for v in [optimizer.iterations, *optimizer.momentums])


@stateful
@pytest.mark.slow
def test_a_gan_recovers():
    model = gan(4.0, 2.0)
    monitor = recovering()
    logs = fit(model, monitor, epochs=5)
    assert kinds(monitor)[-1] == "recovery"
    assert logs["d_loss"][-1] + logs["g_loss"][-1] < 3
    assert model.d_optimizer.learning_rate.numpy() == 2 * model.g_optimizer.learning_rate.numpy()
