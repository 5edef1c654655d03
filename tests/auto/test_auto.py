import keras
import numpy as np
import pytest
import tensorflow as tf

from tests.helpers import fit_full, in_batches, quadratic, read_events, train
from tf_fractal import AutoFractal, DivergenceError, FractalSchedule, InstabilityMonitor

SGD = keras.optimizers.SGD
CURVATURES = np.geomspace(1e-3, 1, 20)
MILD = np.geomspace(0.03, 1, 20)


def error(model):
    return np.abs(model.get_weights()[0] - 1).max()


def network(*middle, optimizer=None):
    model = keras.Sequential([keras.layers.Dense(32, "relu"), *middle, keras.layers.Dense(10)])
    model.compile(optimizer or SGD(), keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    return model


def test_it_solves_a_quadratic_that_no_constant_rate_can_in_the_time():
    model, x, y = quadratic(1e-4 * CURVATURES, SGD(0.125))
    auto = AutoFractal(x, y)
    fit_full(model, x, y, 250, auto)
    best_constant = ((1 - 1e-3) / (1 + 1e-3)) ** (250 + auto.extra_passes)
    assert error(model) < best_constant / 100
    assert float(model.optimizer.learning_rate.numpy()) == 0.125


def test_extra_passes_count_every_evaluation():
    calls = []
    model, x, y = quadratic(CURVATURES, SGD(), run_eagerly=True)

    @tf.custom_gradient
    def counted(value, order=0):
        calls.append(order)
        return value, lambda upstream: counted(upstream, order=order + 1) if order < 1 else upstream

    def loss(target, prediction):
        return counted((prediction - target) ** 2)

    model.compile(SGD(), loss, run_eagerly=True)
    auto = AutoFractal(x, y)
    fit_full(model, x, y, 12, auto)
    # Only losses have no backward pass.
    losses = calls.count(0) - calls.count(1)
    backward = calls.count(1) - 12
    # One backward pass is a gradient, and the rest are products.
    assert auto.extra_passes == 0.5 * losses + 1 + 2 * (backward - 1)


def test_under_mirrored_strategy_with_a_dataset(mirrored):
    with mirrored.scope():
        model, x, y = quadratic(MILD, SGD())
    fit_full(model, x, y, 40, AutoFractal(tf.data.Dataset.from_tensor_slices((x, y)).batch(7)))
    assert error(model) < 0.01


def test_with_accumulation():
    model, x, y = quadratic(MILD, SGD(gradient_accumulation_steps=2))
    dataset = tf.data.Dataset.from_tensor_slices((x, y)).batch(10).repeat()
    model.fit(dataset, steps_per_epoch=80, shuffle=False, verbose=0, callbacks=[AutoFractal(x, y)])
    assert error(model) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [50, 400])
def test_a_summed_loss_trains_as_a_mean_does(digits, batch_size):
    x = digits[0][:400]
    y = digits[1][:400]
    model = network()
    model.compile(SGD(), keras.losses.SparseCategoricalCrossentropy(True, reduction="sum"))
    dataset = tf.data.Dataset.from_tensor_slices((x, y)).batch(batch_size).repeat()
    auto = AutoFractal(x, y, batch_size=128)
    model.fit(dataset, steps_per_epoch=150, shuffle=False, verbose=0, callbacks=[auto])
    assert model.evaluate(x, y, 400, verbose=0) / 400 < 0.1


@pytest.mark.slow
def test_a_network_with_normalisation_and_dropout_trains_beside_the_monitor(digits, tmp_path):
    losses = []
    for seed in range(3):
        keras.utils.set_random_seed(seed)
        norm = keras.layers.BatchNormalization(momentum=0.9)
        model = network(norm, keras.layers.Dropout(0.1))
        monitor = InstabilityMonitor(tmp_path / str(seed))
        auto = AutoFractal(*digits)
        train(model, in_batches(*digits, 64), monitor, auto, epochs=6)
        assert monitor.events == []
        logged = [text.decode() for _, text in read_events(monitor.log_dir)["fractal/decisions"]]
        assert logged == [decision.message for decision in auto.decisions]
        losses.append(model.evaluate(*digits, verbose=0))

        # Keras's moving statistics are noisy, so each seed's weights are judged on exact ones.
        activations = model.layers[0](digits[0]).numpy()
        norm.moving_mean.assign(activations.mean(0))
        norm.moving_variance.assign(activations.var(0))
        assert model.evaluate(*digits, verbose=0) < 0.15
    assert np.median(losses) < 0.15  # About one seed in 15 ends above that.


@pytest.mark.parametrize("order", [1, -1])
def test_a_ruined_cycle_is_undone_and_the_monitor_lets_it(order):
    model, x, y = quadratic(CURVATURES, SGD())

    def ruin(batch, logs):
        if batch in (20, 57):
            model.set_weights([np.full((20, 1), np.nan if batch == 20 else 1e4)])
        model.stop_training = batch == 57

    monitor = InstabilityMonitor(on_divergence="raise")
    auto = AutoFractal(x, y)
    fit_full(
        model,
        x,
        y,
        200,
        *[monitor, auto][::order],
        keras.callbacks.LambdaCallback(on_train_batch_end=ruin),
    )
    accepted = [decision.loss for decision in auto.decisions if decision.outcome == "accepted"]
    assert len(auto.decisions) - len(accepted) == 2 and len(monitor.history["step"]) == 58
    assert model.evaluate(x, y, verbose=0) == pytest.approx(min(accepted), rel=1e-4)


def test_batches_that_are_always_nan_are_reported():
    model, x, y = quadratic(CURVATURES, SGD())
    with pytest.warns(RuntimeWarning):
        monitor = InstabilityMonitor()
        fit_full(model, x, y * np.nan, 50, AutoFractal(x, y), monitor)
    assert [event.kind for event in monitor.events] == ["non_finite"] and error(model) == 1


def test_a_raising_monitor_leaves_the_weights_that_were_accepted():
    model, x, y = quadratic(CURVATURES, SGD())
    good, bad = (tf.data.Dataset.from_tensors((x, target)) for target in (y, y * np.nan))
    monitor = InstabilityMonitor(on_divergence="raise", restore_weights=True)
    dataset = good.repeat(28).concatenate(bad.repeat(72))
    auto = AutoFractal(x, y)
    with pytest.raises(DivergenceError):
        model.fit(dataset, shuffle=False, verbose=0, callbacks=[monitor, auto])
    accepted = [decision.loss for decision in auto.decisions if decision.outcome == "accepted"]
    assert model.evaluate(x, y, verbose=0) == pytest.approx(accepted[-1], rel=1e-4)


def test_it_carries_on_after_a_second_fit_and_after_loading(tmp_path):
    model, x, y = quadratic(np.geomspace(1e-2, 1, 20), SGD())
    auto = AutoFractal(x, y)
    fit_full(model, x, y, 12, auto)
    model.save(tmp_path / "model.keras")
    before = error(model)
    seen = len(auto.decisions)
    fit_full(model, x, y, 60, auto)
    assert auto.decisions[seen].plan.cycle_length > 4
    loaded = keras.models.load_model(tmp_path / "model.keras")
    fit_full(loaded, x, y, 60, AutoFractal(x, y))
    assert max(error(model), error(loaded)) < before / 30


def test_a_loss_that_is_flat_at_the_start():
    x = np.random.default_rng(0).normal(size=(100, 3)).astype("float32")
    y = x @ [[1.0], [2.0], [3.0]] + 100
    model = keras.Sequential([keras.Input((3,)), keras.layers.Dense(1)])
    model.compile(SGD(), "huber")
    fit_full(model, x, y, 150, AutoFractal(x, y))
    assert model.evaluate(x, y, verbose=0) < 1e-3


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (lambda: keras.optimizers.Adam(), "Adam"),
        (lambda: SGD(momentum=0.9), "momentum=0.9"),
        (lambda: SGD(weight_decay=0.1), "weight_decay"),
        (lambda: SGD(clipnorm=1.0), "clipnorm"),
        (lambda: SGD(use_ema=True), "use_ema"),
        (lambda: SGD(FractalSchedule(0.1)), "learning_rate"),
    ],
)
def test_what_it_cannot_serve_is_refused(optimizer, message):
    model, x, y = quadratic(CURVATURES, optimizer())
    with pytest.raises(ValueError, match=message):
        fit_full(model, x, y, 8, AutoFractal(x, y))
    assert error(model) == 1


def test_an_empty_dataset_is_refused():
    with pytest.raises(ValueError, match="`x` must not be empty"):
        AutoFractal(tf.data.Dataset.from_tensors(([[1.0]], [[1.0]])).filter(lambda *_: False))


def test_nan_in_its_data_is_refused():
    model, x, y = quadratic(CURVATURES, SGD())
    with pytest.raises(ValueError, match="finite before training"):
        fit_full(model, x, y, 8, AutoFractal(x, y * np.nan))


def test_a_state_that_is_set_within_a_fit_is_taken_up():
    def run(reloads):
        def reload(batch, logs):
            if reloads and batch == 9:
                auto.set_state(auto.get_state())

        model, x, y = quadratic(MILD, SGD())
        auto = AutoFractal(x, y)
        fit_full(model, x, y, 30, auto, keras.callbacks.LambdaCallback(on_train_batch_end=reload))
        return model.get_weights()[0]

    np.testing.assert_allclose(run(reloads=True), run(reloads=False), atol=1e-6)
