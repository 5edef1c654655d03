"""Models whose weights show what rate they were given, and other shared tools."""

import collections
import os
import pathlib
import subprocess
import sys

import keras
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader
from tensorboard.util.tensor_util import make_ndarray

from tf_fractal.lazy import tf

ROOT = pathlib.Path(__file__).resolve().parent.parent
IS_OLD_KERAS = tuple(map(int, keras.version().split(".")[:2])) < (3, 16)


def skip_if_keras_is_older_than_the_file():
    if IS_OLD_KERAS:
        pytest.skip("Keras 3.16 wrote the layers' configs, which an older Keras cannot read")


@keras.saving.register_keras_serializable("tests")
def slope_loss(y, prediction):
    return prediction + y


def slope_model(optimizer, dtype=None, **options):
    """The loss is x·w + y, so an update moves w by the rate times x, and y scripts the loss."""
    dense = keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros", dtype=dtype)
    model = keras.Sequential([keras.Input((1,)), dense])
    model.compile(optimizer, slope_loss, **options)
    return model


def fit_slope(model, losses, *callbacks, slope=1.0, batch_size=2, **options):
    """Runs one batch for each of `losses`."""
    y = np.repeat(np.asarray(losses, "float32"), batch_size)[:, None]
    x = np.full_like(y, slope)
    return model.fit(
        x, y, batch_size, shuffle=False, verbose=0, callbacks=list(callbacks), **options
    )


def weight(model):
    return float(model.get_weights()[0].item())


class Moves(keras.callbacks.Callback):
    """How far each call moved the weight of a slope model."""

    def __init__(self):
        super().__init__()
        self.values = []

    def on_train_batch_begin(self, batch, logs=None):
        self.before = weight(self.model)

    def on_train_batch_end(self, batch, logs=None):
        self.values.append(self.before - weight(self.model))


class Ruin(keras.callbacks.Callback):
    """Sets a slope model's weight before each batch from one on, which raises its loss."""

    def __init__(self, value, from_batch):
        super().__init__()
        self.value = value
        self.from_batch = from_batch

    def on_train_batch_begin(self, batch, logs=None):
        if batch >= self.from_batch:
            self.model.weights[0].assign([[self.value]])


def quadratic(curvatures, optimizer, **options):
    """Returns a model, x and y for the loss ½ Σ λ (w − 1)²."""
    x = np.diag(np.sqrt(np.asarray(curvatures) * len(curvatures) / 2)).astype("float32")
    dense = keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros")
    model = keras.Sequential([keras.Input((len(x),)), dense])
    model.compile(optimizer, "mse", **options)
    return model, x, x.sum(1, keepdims=True)


def wide_regression(examples):
    """Returns x, y and the least squared error. One example is 20 times sharper than 128."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(examples, 50))
    y = x @ generator.normal(size=(50, 1)) + generator.normal(0, 0.3, (examples, 1))
    squared_error = np.linalg.lstsq(x, y)[1].item()
    return x.astype("float32"), y.astype("float32"), squared_error / examples


def fit_full(model, x, y, updates, *callbacks):
    dataset = tf.data.Dataset.from_tensors((x, y)).repeat()
    model.fit(dataset, steps_per_epoch=updates, shuffle=False, verbose=0, callbacks=list(callbacks))


def in_batches(x, y, batch_size, *weights):
    """With autotuning, `fit` sleeps at each epoch's end."""
    options = tf.data.Options()
    options.autotune.enabled = False
    rows = tf.data.Dataset.from_tensor_slices((x, y, *weights))
    return rows.batch(batch_size).with_options(options)


def train(model, data, *callbacks, **options):
    return model.fit(data, shuffle=False, verbose=0, callbacks=list(callbacks), **options).history


def resetter(model):
    """Returns a function that gives the model back as it is now, so that tests share its trace."""
    model.optimizer.build(model.trainable_weights)
    weights = model.get_weights()
    state = model.optimizer.get_state()

    def reset():
        model.set_weights(weights)
        model.optimizer.set_state(state)
        return model

    return reset


def median_of_seeds(model, run):
    """Calls `run` on three draws of the first weights, as the benchmarks judge a job."""
    reset = resetter(model)
    results = []
    for seed in range(3):
        keras.utils.set_random_seed(seed)
        reset().set_weights(keras.models.clone_model(model).get_weights())
        results.append(run(model))
    return np.median(results)


def read_events(log_dir):
    """Returns each tag's (step, value) pairs, as TensorBoard's own loader reads them."""
    series = collections.defaultdict(list)
    for path in sorted(pathlib.Path(log_dir).glob("events.out.tfevents.*")):
        for event in EventFileLoader(str(path)).Load():
            for value in event.summary.value:
                series[value.tag].append((event.step, make_ndarray(value.tensor).item()))
    return series


def start_python(*arguments, cwd=ROOT, **environment):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, status=0):
    """Returns the process's output and its errors."""
    try:
        output, errors = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, output + errors
    return output, errors
