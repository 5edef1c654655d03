"""What someone who leaves Adam sees, and what an interrupted or a short `fit` leaves behind."""

import csv
import warnings

import keras
import numpy as np
import pytest
from keras import layers
from keras.callbacks import CSVLogger, EarlyStopping, LambdaCallback, LearningRateScheduler
from keras.optimizers.schedules import CosineDecay

from tests.helpers import finish, read_events, resetter, start_python
from tf_fractal import AutoFractal, FractalSchedule, InstabilityMonitor, PreconditionedSGD
from tf_fractal.auto.recurrence import Recurrence
from tf_fractal.data.batch import Batch

RNG = np.random.default_rng(0)
X = RNG.normal(size=(256, 4)).astype("float32")
Y = np.abs(X[:, :1]) + X[:, 1:2]

pytestmark = pytest.mark.filterwarnings("error:.*(Adam|overfitted)")


@pytest.fixture(scope="module")
def fresh():
    """Gives a function that returns the one traced model, as it was at first."""
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((4,)), layers.Dense(32, "relu"), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    return resetter(model)


def fit(model, *callbacks, y=Y, **options):
    options = {"batch_size": 32, "verbose": 0, "shuffle": False} | options
    return model.fit(X, y, callbacks=list(callbacks), **options).history


def error(model):
    return float(np.mean((keras.ops.convert_to_numpy(model(X)) - Y) ** 2))


@pytest.mark.parametrize(
    "rate",
    [1e-3, 0.01, CosineDecay(1e-3, 100), CosineDecay(0.0, 99, warmup_target=1e-3, warmup_steps=9)],
)
def test_a_rate_that_was_meant_for_adam_gets_one_warning(rate):
    with pytest.warns(UserWarning, match=r"suits Adam.*Write `PreconditionedSGD\(\)`") as caught:
        optimizer = PreconditionedSGD(rate)
    assert [each.filename for each in caught if each.category is UserWarning] == [__file__]
    PreconditionedSGD.from_config(optimizer.get_config())


@pytest.mark.parametrize(
    "rate",
    [0.0, 0.1, FractalSchedule(0.1), CosineDecay(1e-4, 9000, warmup_target=1.0, warmup_steps=1000)],
)
def test_other_rates_get_none(rate):
    with warnings.catch_warnings(record=True) as caught:
        PreconditionedSGD(rate)
    assert UserWarning not in [each.category for each in caught]


def test_a_scheduler_is_warned_of_if_it_starts_at_adams_rate_and_not_if_it_falls_there(fresh):
    with pytest.warns(UserWarning, match="0.001 suits Adam") as caught:
        fit(fresh(), LearningRateScheduler(lambda epoch: 1e-3), epochs=3)
    assert sum("Adam" in str(each.message) for each in caught) == 1
    logs = fit(fresh(), LearningRateScheduler(lambda epoch: 1e-3**epoch), epochs=2)
    assert logs["learning_rate"] == pytest.approx([1, 1e-3])


@pytest.mark.parametrize("kind", [AutoFractal, InstabilityMonitor])
def test_the_step_size_reaches_loggers_that_are_listed_earlier(kind, fresh, tmp_path):
    model = fresh()
    seen = []
    look = LambdaCallback(on_epoch_end=lambda *_: seen.append(model.optimizer.step_size))
    given = [CSVLogger(tmp_path / "log.csv"), look, kind()]
    listed = list(given)
    logs = model.fit(X, Y, 32, 2, 0, listed).history
    with open(tmp_path / "log.csv", encoding="utf-8") as file:
        written = [float(row["step_size"]) for row in csv.DictReader(file)]
    assert logs["step_size"] == written == seen and 0.1 > seen[0] > seen[1] > 0
    assert listed == given


def test_the_monitor_logs_each_updates_step_size_beside_the_multiplier(fresh, tmp_path):
    model = fresh()
    seen = []
    monitor = InstabilityMonitor(tmp_path)
    model.optimizer.learning_rate = 0.5
    look = LambdaCallback(
        on_train_batch_end=lambda batch, logs: seen.append(look.model.optimizer.step_size)
    )
    fit(model, look, monitor)
    assert read_events(tmp_path)["fractal/step_size"] == list(enumerate(seen))
    assert monitor.history["step_size"].tolist() == seen
    assert set(monitor.history["learning_rate"]) == {0.5}


def test_a_run_that_overfits_is_told_so_once_unless_it_stops_early(fresh):
    # It learns what the validation data contradicts.
    options = {"validation_data": (X, -Y), "epochs": 4, "batch_size": 128}
    auto = AutoFractal()
    with pytest.warns(UserWarning, match=r"overfitted.*after epoch 1.*EarlyStopping"):
        fit(fresh(), auto, **options)
    fit(fresh(), auto, **options)
    assert len(fit(fresh(), AutoFractal(), EarlyStopping(patience=5), **options)["loss"]) == 4


@pytest.mark.parametrize("hook", ["on_train_batch_end", "on_epoch_end"])
def test_ctrl_c_leaves_no_plan_for_the_next_fit(hook, fresh):
    def interrupt(count, logs):
        if count == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        model = fresh()
        fit(model, AutoFractal(), LambdaCallback(**{hook: interrupt}), epochs=3)
    done = int(model.optimizer.iterations.numpy())
    fit(model)
    interrupted = model.optimizer.step_size
    model = fresh()
    fit(model, batch_size=32, steps_per_epoch=2, epochs=(done + 8) // 2)
    assert interrupted == pytest.approx(model.optimizer.step_size)


def batches(rows):
    """Endless. With no count of rows, none comes twice."""
    generator = np.random.default_rng(1)
    while True:
        x = X[generator.choice(rows, 32, False)] if rows else generator.normal(size=(32, 4))
        yield np.float32(x), np.float32(np.abs(x[:, :1]) + x[:, 1:2])


def last_plan(model, data, **options):
    seen = []
    look = LambdaCallback(on_epoch_end=lambda *_: seen.append(model.optimizer.plan))
    model.fit(data, epochs=4, shuffle=False, verbose=0, callbacks=[AutoFractal(), look], **options)
    return seen[-1]


@pytest.mark.parametrize(("rows", "passes"), [(256, 4), (None, 0)])
def test_epochs_that_are_cut_from_a_stream_count_as_passes_only_if_they_recur(rows, passes, fresh):
    plan = last_plan(fresh(), batches(rows), steps_per_epoch=8)
    assert (plan.passes, plan.examples) == (passes, rows or 4 * 8 * 32)


class Noisy(keras.utils.PyDataset):
    def __init__(self, noise):
        super().__init__()
        self.noise = noise
        self.generator = np.random.default_rng(0)

    def __len__(self):
        return 8

    def __getitem__(self, index):
        return np.float32(X[index::8] + self.generator.normal(0, self.noise, (32, 4))), Y[index::8]


@pytest.mark.parametrize(("noise", "passes"), [(0, 4), (0.1, 0)])
def test_augmented_examples_do_not_count_as_repeats(noise, passes, fresh):
    assert last_plan(fresh(), Noisy(noise)).passes == passes


@pytest.mark.skipif(keras.backend.backend() != "jax", reason="They are JAX's.")
def test_the_check_for_repeats_does_not_spell_out_sparse_inputs(monkeypatch):
    from jax.experimental import sparse

    monkeypatch.setattr(sparse.BCOO, "__getitem__", lambda *_: pytest.fail("It read a row."))
    recurrence = Recurrence()
    recurrence.note([Batch(sparse.BCOO.fromdense(X), Y, None)])
    assert len(np.unique(recurrence.get_state()[1], axis=0)) == len(Y)


@pytest.mark.parametrize("way", ["initial_epoch", "unknown length", "stopped"])
def test_a_trained_model_that_a_fit_leaves_worse_gets_its_weights_back(way, fresh):
    model = fresh()
    fit(model, AutoFractal(), epochs=12)
    weights = model.get_weights()
    before = error(model)
    fresh().set_weights(weights)
    model.optimizer.learning_rate = 300.0
    auto = AutoFractal()
    if way == "unknown length":
        data = ((X[at : at + 32], Y[at : at + 32]) for at in range(0, 256, 32))
        model.fit(data, shuffle=False, verbose=0, callbacks=[auto])
    elif way == "stopped":
        stop = LambdaCallback(on_epoch_end=lambda *_: setattr(model, "stop_training", True))
        fit(model, auto, stop, epochs=9)
    else:
        fit(model, auto, initial_epoch=8, epochs=9)
    assert auto.decisions[-1].outcome == "rejected" and error(model) == before < 0.02


@pytest.mark.skipif(keras.backend.backend() == "torch", reason="PyTorch refuses such targets.")
def test_masks_of_0_and_255_get_an_event_that_names_their_range():
    model = keras.Sequential([keras.Input((4,)), layers.Dense(1, "sigmoid")])
    model.compile(keras.optimizers.SGD(), "binary_crossentropy")
    for action in ("stop", "recover"):
        monitor = InstabilityMonitor(on_divergence=action)
        with pytest.warns(RuntimeWarning, match="The targets range from 0 to 255; scale them"):
            fit(model, monitor, y=np.float32(255 * (X[:, :1] > 0)), epochs=3)
        assert [event.cause for event in monitor.events] == ["targets"]
        assert not monitor.healthy and len(monitor.history["loss"]) < 4


@pytest.mark.skipif(keras.backend.backend() == "tensorflow", reason="There it is the back end.")
def test_importing_and_training_load_no_tensorflow(tmp_path):
    code = """
import sys, keras, numpy as np, tf_fractal
x = np.random.default_rng(0).normal(size=(128, 3))
x[40] = np.nan
stack = [keras.layers.Dense(4), keras.layers.BatchNormalization(), keras.layers.Dense(1)]
(model := keras.Sequential(stack)).compile(tf_fractal.PreconditionedSGD(), "mse")
monitor = tf_fractal.InstabilityMonitor(sys.argv[1], on_divergence="recover")
model.fit(x, x[:, 0] > 0, epochs=9, verbose=0, callbacks=[tf_fractal.AutoFractal(), monitor])
model.compile(keras.optimizers.SGD(tf_fractal.FractalSchedule(0.01)), "mse")
model.fit(x[:32], x[:32, 0], verbose=0, callbacks=[monitor])
print(monitor.events[0].cause, "tensorflow" in sys.modules)
"""
    assert finish(start_python("-c", code, tmp_path))[0].split() == ["inputs", "False"]
    assert len(read_events(tmp_path)["fractal/loss"]) > 20


def test_plain_sgd_survives_a_stream_that_ends_beside_a_callback_that_reads_the_model():
    model = keras.Sequential([keras.Input((4,)), layers.Dense(1)])
    model.compile(keras.optimizers.SGD(), "mse")
    before = error(model)
    reader = LambdaCallback(on_train_batch_end=lambda batch, logs: reader.model)
    data = ((X[start : start + 32], Y[start : start + 32]) for start in range(0, 256, 32))
    model.fit(data, shuffle=False, verbose=0, callbacks=[AutoFractal(), reader])
    assert error(model) < before
