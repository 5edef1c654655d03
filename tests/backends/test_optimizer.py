"""PreconditionedSGD as a Keras optimizer, on whichever back end `KERAS_BACKEND` names.

On JAX, each new model or set of arguments takes seconds to compile, so most such tests are `slow`.
"""

import pickle

import keras
import numpy as np
import pytest
from keras import layers, ops

from tests.optimizer.arrays import apply, traced_apply
from tf_fractal import AutoFractal, FractalMultiplier, PreconditionedSGD, fractal_steps
from tf_fractal.optimizer import backends, buckets
from tf_fractal.optimizer.layouts import blocks_of

STANDARD = np.random.default_rng(0).normal(size=(256, 4)).astype("float32")
X = STANDARD * np.float32([1, 100, 1, 1])
Y = np.abs(STANDARD[:, :1]) + STANDARD[:, 1:2]
BATCHES = [(X[start : start + 32], Y[start : start + 32]) for start in range(0, 256, 32)]


def network(optimizer=None, dtype=None, **options):
    keras.utils.set_random_seed(0)
    hidden = layers.Dense(16, "relu", dtype=dtype)
    model = keras.Sequential([keras.Input((4,)), hidden, layers.Dense(1)])
    model.compile(optimizer or PreconditionedSGD(), "mse", **options)
    return model


def fit(model, *callbacks, epochs=4, steps=24):
    data = (batch for _ in range(100) for batch in BATCHES)
    options = {"steps_per_epoch": steps, "shuffle": False, "verbose": 0}
    return model.fit(data, epochs=epochs, callbacks=list(callbacks), **options).history


def flat(weights):
    return np.concatenate([ops.convert_to_numpy(weight).ravel() for weight in weights])


def error(model):
    return float(np.mean((ops.convert_to_numpy(model(X)) - Y) ** 2) / Y.var())


def layer_weights():
    """Returns two kernels with their biases, and a vector."""
    generator = np.random.default_rng(0)
    shapes = (3, 8), (8,), (8, 1), (1,), (5,)
    return [keras.Variable(generator.normal(0, 0.3, shape), dtype="float32") for shape in shapes]


def gradients(weights, seed=1, scale=1.0):
    generator = np.random.default_rng(seed)
    values = (scale * generator.normal(size=weight.shape) for weight in weights)
    return [ops.convert_to_tensor(value, "float32") for value in values]


def moves(optimizer, updates=1, scale=1.0):
    """Returns how far some updates on random gradients move each weight."""
    weights = layer_weights()
    start = flat(weights)
    for seed in range(updates):
        optimizer.apply(gradients(weights, seed, scale), weights)
    return flat(weights) - start


@pytest.mark.parametrize(
    ("has_callback", "steps_per_execution"),
    [
        pytest.param(False, 1, marks=pytest.mark.slow),
        (True, 3),
        pytest.param(False, 3, marks=pytest.mark.exhaustive),
        pytest.param(True, 1, marks=pytest.mark.exhaustive),
    ],
)
def test_fit_solves_unscaled_features(has_callback, steps_per_execution):
    model = network(steps_per_execution=steps_per_execution)
    callbacks = [AutoFractal()] if has_callback else []
    # Bounded steps spend the first 50 updates or so on shrinking the large feature's weights.
    fit(model, *callbacks, epochs=8)
    assert error(model) < 0.04


@pytest.mark.slow
def test_train_on_batch_and_eager_steps_follow_fit():
    models = network(), network(run_eagerly=True), network()
    for model in models[:2]:
        fit(model, epochs=1, steps=8)
    for batch in BATCHES:
        models[2].train_on_batch(*batch)
    for model in models[1:]:
        np.testing.assert_allclose(flat(model.weights), flat(models[0].weights), atol=1e-4)


def test_the_learning_rate_multiplies_the_step():
    whole = moves(PreconditionedSGD())
    schedule = keras.optimizers.schedules.ExponentialDecay(0.25, 10, 0.5)
    for rate, factor in ((0.5, 0.5), (3, 3), (schedule, 0.25), (lambda: 2.0, 2)):
        np.testing.assert_allclose(moves(PreconditionedSGD(rate)), factor * whole, atol=2e-7)
    assert np.abs(whole).max() > 1000 * 2e-7


@pytest.mark.parametrize(
    "callbacks",
    [
        pytest.param(list, marks=pytest.mark.exhaustive),
        pytest.param(lambda: [AutoFractal()], marks=pytest.mark.slow),
    ],
    ids=["alone", "auto"],
)
def test_rate_callbacks_are_obeyed_and_logged_truly(callbacks):
    model = network()
    before = flat(model.weights)
    logs = fit(model, keras.callbacks.LearningRateScheduler(lambda _: 1e-9), *callbacks(), epochs=2)
    np.testing.assert_allclose(flat(model.weights), before, atol=1e-5)
    assert logs["learning_rate"] == pytest.approx([1e-9] * 2)
    model.optimizer.learning_rate = 1.0
    halve = keras.callbacks.ReduceLROnPlateau("loss", 0.5, patience=1, min_delta=1e9)
    assert fit(model, halve, *callbacks(), steps=2)["learning_rate"] == [1, 1, 0.5, 0.25]


@pytest.mark.slow
def test_the_fractal_multiplier_scales_the_step():
    models = network(), network(PreconditionedSGD(fractal_steps(0.05, 1, 1)[0]))
    fit(models[0], FractalMultiplier(), epochs=1, steps=1)
    fit(models[1], epochs=1, steps=1)
    np.testing.assert_allclose(*(flat(model.weights) for model in models), atol=1e-6)


@pytest.mark.slow
def test_weight_decay_follows_the_step_and_spares_what_is_excluded():
    weights = layer_weights()
    optimizer = PreconditionedSGD(0.5, weight_decay=2.0)
    optimizer.exclude_from_weight_decay(weights[2:4])
    before = [weight.numpy() for weight in weights]
    optimizer.apply(gradients(weights, scale=0), weights)
    shrunk = 1 - 2.0 * 0.5 * 0.08 / np.sqrt(1 + 1 / 50)
    assert 1 - 2.0 * optimizer.step_size == pytest.approx(shrunk)
    own = moves(PreconditionedSGD(0.5), scale=0)  # by the decay that it sets itself
    factors = [shrunk, shrunk, 1, 1, shrunk]
    expected = flat(factor * old for factor, old in zip(factors, before, strict=True)) + own
    np.testing.assert_allclose(flat(weights), expected, rtol=1e-5)


def clipped_by_hand(option, parts, limit):
    """Clips the gradients of `layer_weights`, where a kernel and its bias share one factor."""

    def clip_together(group):
        if option == "clipvalue":
            size = np.abs(flat(group)).max()
        else:
            size = max(np.linalg.norm(x) for x in group)
        return [x * min(1, limit / size) for x in group]

    if option == "global_clipnorm":
        return [x * min(1, limit / np.linalg.norm(flat(parts))) for x in parts]
    if option == "clipvalue":
        vector = [np.clip(parts[4], -limit, limit)]
    else:
        vector = clip_together(parts[4:])
    return clip_together(parts[:2]) + clip_together(parts[2:4]) + vector


@pytest.mark.parametrize("option", ["clipnorm", "clipvalue", "global_clipnorm"])
@pytest.mark.parametrize("pieces", [1, 2])
@pytest.mark.slow
def test_clipping_limits_the_mean_gradient_as_with_adam(option, pieces):
    """The rule ignores a factor that never changes, so only some of the gradients are large."""
    ours, by_hand, unclipped = (layer_weights() for _ in range(3))
    accumulation = {"gradient_accumulation_steps": pieces} if pieces > 1 else {}
    clipping = PreconditionedSGD(**{option: 1.0}, **accumulation)
    by_hand_optimizer = PreconditionedSGD()
    unclipped_optimizer = PreconditionedSGD()
    for seed, scale in enumerate([1, 0.1, 3]):
        parts = [gradients(ours, 2 * seed + piece, scale) for piece in range(pieces)]
        for part in parts:
            clipping.apply(part, ours)
        mean = [ops.convert_to_numpy(sum(own)) / pieces for own in zip(*parts, strict=True)]
        apply(by_hand_optimizer, clipped_by_hand(option, mean, 1.0), by_hand)
        apply(unclipped_optimizer, mean, unclipped)
    np.testing.assert_allclose(flat(ours), flat(by_hand), atol=1e-6)
    assert np.abs(flat(ours) - flat(unclipped)).max() > 1e-4


@pytest.mark.slow
def test_a_state_goes_on_alike_however_the_layers_are_batched(monkeypatch):
    def stored_after_more_updates(state, start):
        weights = layer_weights()
        optimizer = PreconditionedSGD(weight_decay=0.1)
        optimizer.build(weights)
        if state:
            optimizer.set_state(state)
            for weight, value in zip(weights, start, strict=True):
                weight.assign(value)
        for seed in range(4):
            optimizer.apply(gradients(weights, seed), weights)
        shapes = [variable.shape for variable in optimizer.variables]
        return optimizer.get_state(), [weight.numpy() for weight in weights], shapes

    first = stored_after_more_updates(None, None)[:2]
    _, together, shapes = stored_after_more_updates(*first)
    assert len(buckets.grouped(blocks_of(layer_weights()))) == 2
    for name in ("MAX_PADDING", "MAX_PADDING_ON_A_GPU", "MAX_PADDING_SHARE"):
        monkeypatch.setattr(buckets, name, 0)
    assert len(buckets.grouped(blocks_of(layer_weights()))) == 3
    _, apart, same_shapes = stored_after_more_updates(*first)
    np.testing.assert_allclose(flat(apart), flat(together), atol=1e-5)
    assert same_shapes == shapes


def step_sizes(optimizer, updates):
    weights = layer_weights()
    sizes = []
    for seed in range(updates):
        optimizer.apply(gradients(weights, seed), weights)
        sizes.append(optimizer.step_size)
    return sizes


@pytest.mark.slow
def test_total_steps_brings_the_step_to_zero_and_later_updates_go_on_without_a_plan():
    t = np.arange(1, 9)
    planned = 0.08 * (7 - t) / 6 / np.sqrt(1 + t / 500)
    expected = np.where(t <= 6, planned, 0.08 / np.sqrt(1 + t / 50))
    assert step_sizes(PreconditionedSGD(total_steps=6), 8) == pytest.approx(expected, rel=1e-5)


def test_the_plans_arguments_are_in_the_config():
    config = PreconditionedSGD(total_steps=6, steps_per_epoch=2).get_config()
    copy = PreconditionedSGD.from_config(config)
    assert (copy.total_steps, copy.steps_per_epoch) == (6, 2)


@pytest.mark.slow
def test_a_fit_too_long_to_count_down_has_no_plan():
    stop = keras.callbacks.EarlyStopping("loss", min_delta=1e9, patience=1)
    logs = fit(network(), AutoFractal(), stop, epochs=10**7)
    assert logs["step_size"][0] == pytest.approx(0.08 / np.sqrt(1 + 24 / 50))


@pytest.mark.slow
def test_steps_per_epoch_starts_the_decay_in_the_third_epoch():
    weights = layer_weights()
    optimizer = PreconditionedSGD(steps_per_epoch=3)
    sizes = [np.linalg.norm(weights[0].numpy())]
    for _ in range(8):
        optimizer.apply(gradients(weights, scale=0), weights)
        sizes.append(np.linalg.norm(weights[0].numpy()))
    assert (np.diff(sizes) < 0).tolist() == [False] * 6 + [True] * 2


@pytest.mark.slow
def test_the_callback_fills_in_only_what_the_arguments_leave_out():
    given = fit(network(PreconditionedSGD(total_steps=96)), AutoFractal(), epochs=2)
    found = fit(network(), AutoFractal(), epochs=4)
    assert given["step_size"] == pytest.approx(found["step_size"][:2], rel=1e-5)
    assert given["loss"] == pytest.approx(found["loss"][:2], rel=1e-3)


def test_a_variable_that_is_listed_twice_gets_the_sum_of_its_gradients():
    weights = layer_weights()
    start = flat(layer_weights())
    pairs = list(zip(gradients(weights, 0, 0.5), weights, strict=True))
    PreconditionedSGD().apply_gradients([*pairs, *pairs])
    np.testing.assert_allclose(flat(weights) - start, moves(PreconditionedSGD()), atol=1e-7)


def test_a_state_of_the_wrong_length_is_refused_and_a_missing_field_starts_afresh():
    optimizer = PreconditionedSGD()
    moves(optimizer, 3)
    state = optimizer.get_state()
    with pytest.raises(ValueError, match="`weights` must match"):
        optimizer.set_weights([variable.numpy() for variable in optimizer.variables[:-1]])
    gain = state["variables"].pop("variable_0_scalars_gain")
    optimizer.set_state(state)
    loaded = optimizer.get_state()["variables"]
    assert gain.all()
    assert not loaded.pop("variable_0_scalars_gain").any()
    np.testing.assert_equal(loaded, state["variables"])


@pytest.mark.slow
def test_accumulation_and_a_loss_scale_give_the_mean_gradients_step():
    weights = layer_weights()
    whole = layer_weights()
    optimizer = PreconditionedSGD(gradient_accumulation_steps=2, loss_scale_factor=8.0)
    plain = PreconditionedSGD()
    for seed in (0, 2):
        parts = gradients(weights, seed), gradients(weights, seed + 1)
        for part in parts:
            optimizer.apply([8 * gradient for gradient in part], weights)
        plain.apply([(a + b) / 2 for a, b in zip(*parts, strict=True)], whole)
    np.testing.assert_allclose(flat(weights), flat(whole), atol=1e-6)


def test_use_ema_ends_on_the_moving_average():
    weights = layer_weights()
    optimizer = PreconditionedSGD(use_ema=True, ema_momentum=0.5)
    average = None
    for seed in range(20):
        optimizer.apply(gradients(weights, seed), weights)
        average = flat(weights) if average is None else (average + flat(weights)) / 2
    optimizer.finalize_variable_values(weights)
    np.testing.assert_allclose(flat(weights), average, atol=1e-6)


@pytest.mark.parametrize("are_set", [False, True])
def test_a_run_ends_on_an_average_unless_the_weights_were_set(are_set):
    weights = layer_weights()
    optimizer = PreconditionedSGD()
    trajectory = []
    for seed in range(70):
        optimizer.apply(gradients(weights, seed), weights)
        trajectory.append(flat(weights))
    if are_set:
        for weight in weights:
            weight.assign(ops.ones(weight.shape))
    optimizer.finalize_variable_values(weights)
    if are_set:
        np.testing.assert_array_equal(flat(weights), 1)
    else:
        middle = np.mean(trajectory[-20:], 0)
        assert np.linalg.norm(flat(weights) - middle) < 0.6 * np.linalg.norm(
            trajectory[-1] - middle
        )


def test_a_pruned_first_entry_stays_zero_and_does_not_stop_the_average():
    weights = layer_weights()
    optimizer = PreconditionedSGD()
    is_kept = np.arange(24).reshape(3, 8) > 0
    for seed in range(30):
        optimizer.apply(gradients(weights, seed), weights)
        weights[0].assign(weights[0].numpy() * is_kept)
    last = weights[0].numpy()
    optimizer.finalize_variable_values(weights)
    np.testing.assert_array_equal(weights[0].numpy() != last, is_kept)


@pytest.mark.slow
def test_steps_that_half_precision_rounds_away_are_not_averaged_in():
    weights = [keras.Variable(np.ones(4), dtype="bfloat16")]
    optimizer = PreconditionedSGD(0.03)
    for _ in range(80):
        optimizer.apply([ops.ones(4, "bfloat16")], weights)
    optimizer.finalize_variable_values(weights)
    assert ops.convert_to_numpy(ops.cast(weights[0], "float32")).tolist() == [1] * 4


@pytest.mark.slow
def test_a_grus_kernels_and_their_shared_bias_are_clipped_by_one_factor():
    ends = []
    for limit in (1.0, None):
        keras.utils.set_random_seed(0)
        cell = layers.GRUCell(3)
        cell.build((None, 2))
        optimizer = PreconditionedSGD(clipnorm=limit)
        for seed in range(3):
            parts = gradients(cell.weights, seed)
            by_hand = 1 if limit else 1 / max(np.linalg.norm(flat([x])) for x in parts)
            optimizer.apply([by_hand * x for x in parts], cell.weights)
        ends.append(flat(cell.weights))
    np.testing.assert_allclose(*ends, atol=1e-5)


def test_adams_state_is_not_taken_for_an_older_format():
    weights = [keras.Variable(np.ones(4, "float32"))]
    adam = keras.optimizers.Adam()
    adam.apply([ops.ones(4)], weights)
    optimizer = PreconditionedSGD()
    optimizer.build(weights)
    with pytest.warns(UserWarning, match="another optimizer's"):
        optimizer.load_own_variables({str(i): v.numpy() for i, v in enumerate(adam.variables)})
    assert optimizer.iterations.numpy() == 0


@pytest.mark.slow
def test_the_average_lies_between_the_sides_of_a_swing():
    weights = layer_weights()[:2]
    optimizer = PreconditionedSGD()
    trajectory = []
    for step in range(30):  # Later its gain has fallen, and the swing is lost in rounding.
        optimizer.apply(gradients(weights, scale=(-1) ** step), weights)
        trajectory.append(flat(weights))
    optimizer.finalize_variable_values(weights)
    expected = trajectory[0]
    for count, value in enumerate(trajectory, 1):
        expected = expected + (value - expected) / max(count / 8, 1)
    assert np.linalg.norm(flat(weights) - expected) < 0.01 * np.linalg.norm(
        trajectory[-1] - trajectory[-2]
    )


@pytest.mark.filterwarnings("ignore:Gradients do not exist")
@pytest.mark.slow
def test_a_variable_with_no_gradient_stays():
    weights = layer_weights()
    optimizer = PreconditionedSGD()
    optimizer.apply(gradients(weights), weights)
    before = [weight.numpy() for weight in weights]
    for seed in range(2):
        optimizer.apply([None, *gradients(weights, seed)[1:4], None], weights)
    moved = [not np.array_equal(w.numpy(), old) for w, old in zip(weights, before, strict=True)]
    assert moved == [False, True, True, True, False]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("earlier", [0, 5])
def test_a_gradient_that_is_not_finite_changes_no_weight_and_no_statistic(bad, earlier):
    def statistics():
        state = optimizer.get_state()["variables"]
        unit = state["scale_unit"]  # Momenta are stored in it, and it may change.
        powers = {"momentum": 1, "velocity": 2, "power": 2}
        return {
            name: value * unit ** powers.get(name.rpartition("_")[2], 0)
            for name, value in state.items()
            if name.startswith("variable") and not name.endswith("lag")
        }

    weights = layer_weights()
    optimizer = PreconditionedSGD(weight_decay=0.1)
    optimizer.build(weights)
    for seed in range(earlier):
        optimizer.apply(gradients(weights, seed))
    before = flat(weights)
    old_statistics = statistics()
    spoilt = gradients(weights)
    spoilt[2] = spoilt[2] * ops.array([[bad], *[[1.0]] * 7], "float32")
    optimizer.apply(spoilt)
    np.testing.assert_array_equal(flat(weights), before)
    with pytest.warns(RuntimeWarning, match=r"skipped 1 update\(s\) whose gradient"):
        optimizer.finalize_variable_values(weights)
    for name, value in statistics().items():
        np.testing.assert_allclose(value, old_statistics[name], rtol=1e-5, err_msg=name)


def test_a_long_run_of_zero_gradients_overflows_nothing():
    weights = layer_weights()
    optimizer = PreconditionedSGD()
    optimizer.apply(gradients(weights), weights)
    zeros = gradients(weights, scale=0)
    step = traced_apply(optimizer)
    for _ in range(600):
        step(zeros)
    before = flat(weights)
    optimizer.apply(gradients(weights))
    assert np.isfinite(flat(optimizer.variables)).all()
    assert 0 < np.abs(flat(weights) - before).max() < 0.5


@pytest.mark.slow
def test_entries_that_a_callback_prunes_stay_at_zero_and_the_rest_learn():
    model = network()
    kernel = model.layers[0].kernel
    is_kept = np.random.default_rng(0).random(kernel.shape) < 0.6

    class Prune(keras.callbacks.Callback):
        def on_train_batch_end(self, batch, logs=None):
            self.model.layers[0].kernel.assign(self.model.layers[0].kernel.numpy() * is_kept)

    fit(model, Prune(), epochs=10)
    np.testing.assert_array_equal(kernel.numpy() != 0, is_kept)
    assert error(model) < 0.1


@pytest.fixture(scope="module")
def quadratic_run():
    """A function that minimizes a quadratic, with one bad gradient, and returns the error left."""
    weights = layer_weights()
    optimizer = PreconditionedSGD()
    optimizer.build(weights)
    state = optimizer.get_state()
    start = [weight.numpy() for weight in weights]
    optimum = [0.5 * ops.array(value) for value in start]
    update = traced_apply(optimizer)

    def run(bad_step, bad_scale):
        optimizer.set_state(state)
        for step in range(110):
            if step == bad_step:
                update(gradients(weights, scale=bad_scale))
            if step in (0, bad_step):
                for weight, value in zip(weights, start, strict=True):
                    weight.assign(value)
            update([w.value - best for w, best in zip(weights, optimum, strict=True)])
        return np.mean((flat(weights) - flat(optimum)) ** 2) / np.mean(flat(start) ** 2)

    return run


@pytest.mark.parametrize(
    "step",
    [0, pytest.param(3, marks=pytest.mark.exhaustive), pytest.param(50, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("scale", [np.nan, np.inf, 1e30, 0])
def test_training_goes_on_once_spoilt_weights_are_restored(step, scale, quadratic_run):
    assert quadratic_run(step, scale) < 0.02


@pytest.mark.slow
def test_a_constraint_holds_and_its_optimum_is_reached():
    x = np.float32(X / [1, 100, 1, 1] @ (np.eye(4) + 0.5))
    y = x @ np.float32([[1], [2], [-1], [0.5]])
    model = keras.Sequential([layers.Dense(1, use_bias=False, kernel_constraint="non_neg")])
    model.compile(PreconditionedSGD(), "mse")
    model.fit(np.tile(x, (20, 1)), np.tile(y, (20, 1)), verbose=0, epochs=2)
    best = pytest.importorskip("scipy.optimize").nnls(x, y[:, 0])[0]
    np.testing.assert_allclose(model.get_weights()[0][:, 0], best, atol=0.1)


@pytest.mark.parametrize(
    "dtype",
    [
        "float32",
        pytest.param("mixed_float16", marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.filterwarnings("error:Skipping variable loading")
def test_a_saved_model_goes_on_as_the_model_does(dtype, tmp_path):
    optimizer = PreconditionedSGD(0.5, weight_decay=0.001, clipnorm=1e3)
    if dtype != "float32":
        optimizer = keras.optimizers.LossScaleOptimizer(optimizer, 4.0, dynamic_growth_steps=20)
    model = network(optimizer, dtype)
    fit(model, epochs=2)
    model.save(tmp_path / "model.keras")
    saved_error = error(model)
    copy = pickle.loads(pickle.dumps(keras.models.load_model(tmp_path / "model.keras")))
    np.testing.assert_array_equal(flat(copy.optimizer.variables), flat(optimizer.variables))
    fit(model, epochs=6)
    fit(copy, epochs=6)
    np.testing.assert_allclose(flat(copy.weights), flat(model.weights), atol=1e-5)
    assert error(copy) < min(0.2, 0.7 * saved_error)


@pytest.mark.parametrize(
    "bad",
    [
        {"learning_rate": -1},
        {"learning_rate": np.nan},
        {"learning_rate": "fast"},
        {"total_steps": 0},
        {"total_steps": 2**24 + 1},
        {"steps_per_epoch": 2.5},
        {"weight_decay": -1},
        {"clipnorm": 0},
        {"use_ema": "yes"},
        {"ema_momentum": 2},
        {"ema_overwrite_frequency": 0},
        {"gradient_accumulation_steps": 1},
        {"momentum": 0.9},
        {"beta_1": 0.5},
        {"lr": 0.1},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        PreconditionedSGD(**bad)


@pytest.mark.skipif(keras.backend.backend() != "torch", reason="It is about PyTorch")
def test_torchs_own_linear_layers_are_read_rightly():
    import torch

    stack = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Linear(5, 5), torch.nn.Linear(5, 2))
    model = keras.Sequential([layers.TorchModuleWrapper(stack)])
    model(ops.ones((1, 3)))
    found = [(b.inputs, b.outputs, b.output_axes, b.bias) for b in blocks_of(model.weights)]
    assert found == [(3, 5, (0,), 1), (5, 5, (0,), 3), (5, 2, (0,), 5)]


@pytest.mark.skipif(keras.backend.backend() != "torch", reason="It is about PyTorch")
def test_no_update_after_the_first_reads_a_number_from_the_device(monkeypatch):
    import torch

    weights = layer_weights()
    optimizer = PreconditionedSGD()
    read = []
    optimizer.apply(gradients(weights), weights)
    clock = [v.value for v in optimizer.variables if v.name.startswith(("clock", "plan"))]
    for name in ("item", "__bool__", "__float__", "__int__", "numpy", "tolist"):
        original = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda x, f=original: read.append(x) or f(x))
    for seed in range(40):
        optimizer.apply(gradients(weights, seed))
    assert read
    assert set(map(id, read)) <= set(map(id, clock))


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_size_of_the_gradients_changes_nothing_and_zeros_spoil_nothing(scale):
    """XLA would turn two divisions into one, by a product that can overflow."""
    np.testing.assert_allclose(
        moves(PreconditionedSGD(), 3, scale), moves(PreconditionedSGD(), 3), atol=1e-5
    )
    assert np.isfinite(moves(PreconditionedSGD(), 3, 0)).all()


@pytest.mark.slow
def test_a_bias_between_faint_inputs_and_a_norm_stays_put():
    """Their variance is below the norm's epsilon, and the bias's gradient is all rounding."""
    keras.utils.set_random_seed(0)
    stack = [
        layers.Rescaling([1e-3, 1e-5, 1e-3, 1e-3]),
        layers.Dense(16),
        layers.BatchNormalization(),
    ]
    model = keras.Sequential([keras.Input((4,)), *stack, layers.ReLU(), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    fit(model, epochs=2)
    assert np.abs(stack[1].bias.numpy()).max() < 0.1


@pytest.mark.skipif(keras.backend.backend() != "jax", reason="It guards against JAX's threads.")
def test_on_a_cpu_matrices_are_decomposed_one_at_a_time():
    """Two batches at once can wait for each other's threads, for ever."""
    import jax

    matrices = np.tile(np.diag(np.float32([1, 2, 3])), (5, 1, 1))
    lines = jax.jit(backends.principal_axes).lower(matrices, 0 * matrices).as_text().splitlines()
    assert ["5x3x3" in line for line in lines if "syevd" in line] == [False]
    axes = backends.principal_axes(matrices, 0 * matrices)
    np.testing.assert_allclose(np.linalg.norm(axes, axis=1), [[3, 2, 1]] * 5)


@pytest.mark.skipif(keras.backend.backend() != "torch", reason="It is about PyTorch")
def test_torch_compile_meets_the_optimizer_as_one_break():
    import torch

    weights = layer_weights()
    optimizer = PreconditionedSGD()
    graphs = []

    def step(values):
        optimizer.apply([2 * value for value in values], weights)
        return values[0].sum()

    compiled = torch.compile(step, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    for seed in range(10):
        compiled(gradients(weights, seed))
    assert len(graphs) == 2
    np.testing.assert_allclose(
        flat(weights) - flat(layer_weights()), moves(PreconditionedSGD(), 10), atol=1e-5
    )
