"""Steps that run together in one graph, and large embeddings that are watched row by row.

Both save time, which the benchmarks measure. Here they must change nothing else.
"""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers
from keras.optimizers import SGD, Adam

from tests.helpers import in_batches, read_events, train
from tf_fractal import FractalSchedule, InstabilityMonitor
from tf_fractal.fit.callback import ListeningCallback
from tf_fractal.fit.embeddings import SparseEmbeddings

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
GENERATOR = np.random.default_rng(0)
X = GENERATOR.normal(size=(800, 4)).astype("float32")
WORDS = GENERATOR.integers(0, 50, (96, 3)).astype("int32") * 160


class Runs(ListeningCallback):
    """Counts the steps, and the runs that they were made in."""

    steps = 0
    runs = 0

    def after_step(self, step):
        self.steps += 1
        if step.batch is not None:  # Only the last step of a run has one.
            self.runs += 1


@pytest.mark.parametrize(
    "rate",
    [pytest.param(0.01, marks=pytest.mark.exhaustive), FractalSchedule(0.005, total_steps=196)],
    ids=["constant", "fractal"],
)
def test_executions_change_neither_the_records_nor_the_recovery(rate, tmp_path):
    y = X.sum(1, keepdims=True)
    y[8 * 41 + 3] = np.nan
    y[8 * 70] = 1e6

    def run(executions):
        keras.utils.set_random_seed(0)
        model = keras.Sequential([keras.Input((4,)), layers.Dense(4, name="a"), layers.Dense(1)])
        model.compile(SGD(rate), "mse", steps_per_execution=executions)
        monitor = InstabilityMonitor(tmp_path / str(executions), on_divergence="recover")
        runs = Runs()
        logs = train(model, in_batches(X, y, 8), monitor, runs, epochs=2)
        distances = read_events(monitor.log_dir)["fractal/cycle_distance"]
        events = [(event.kind, event.step, event.rows) for event in monitor.events]
        return [model.get_weights(), monitor.history, events, logs, distances], runs

    expected, _ = run(1)
    found, runs = run(16)
    np.testing.assert_equal(found, expected)
    assert len(found[2]) == 8
    assert runs.steps == 196
    assert runs.runs < 80


def embedded(optimizer, *before, **options):
    keras.utils.set_random_seed(0)
    embedding = layers.Embedding(8192, 32, name="words", **options)
    inputs = keras.Input((3,), dtype="int32")
    model = keras.Sequential([inputs, *before, embedding, layers.Flatten(), layers.Dense(1)])
    model.compile(optimizer, "mse")
    return model


def test_a_bad_batch_is_undone_in_the_rows_that_it_touched(tmp_path):
    y = np.ones((96, 1), "float32")
    others = np.arange(96) // 8 != 5
    y[42] = np.nan
    model = embedded(SGD(0.1))
    twin = embedded(SGD(0.1))
    monitor = InstabilityMonitor(tmp_path, on_divergence="recover")
    first = model.get_weights()[0]
    train(model, in_batches(WORDS[:8], y[:8], 8), monitor)
    ratio = np.linalg.norm(model.get_weights()[0] - first) / np.linalg.norm(first)
    events = read_events(tmp_path)
    assert events["update_ratio/words"] == [(0, pytest.approx(ratio, rel=1e-3))]
    size = ratio * np.linalg.norm(first) / 0.1
    assert events["gradient_norm/words"] == [(0, pytest.approx(size, rel=1e-3))]
    train(model, in_batches(WORDS[8:], y[8:], 8), monitor)
    train(twin, in_batches(WORDS[others], y[others], 8))
    assert len(model.train_function.sparse_embeddings) == 1
    assert len(monitor.events) == 2
    np.testing.assert_equal(model.get_weights(), twin.get_weights())


class Shuffled(layers.Layer):
    def call(self, words):
        return words + tf.random.uniform(tf.shape(words), 0, 9, words.dtype)


@pytest.mark.parametrize(
    ("make", "rows"),
    [
        (lambda: embedded(SGD(), layers.IntegerLookup(vocabulary=[160, 320])), [1, 2, 0]),
        (lambda: embedded(Adam(), trainable=False), []),
        (lambda: embedded(Adam()), None),
        (lambda: embedded(SGD(weight_decay=0.1)), None),
        (lambda: embedded(SGD(), embeddings_constraint="unit_norm"), None),
        (lambda: embedded(SGD(), Shuffled()), None),
    ],
    ids=["looked up", "frozen", "Adam", "decay", "constraint", "random rows"],
)
def test_an_embedding_is_watched_by_its_rows_only_if_no_others_can_change(make, rows):
    model = make()
    data = (tf.constant([[160, 320, 7]]), tf.ones((1, 1)))
    model.train_step(data)
    spec = tf.nest.map_structure(tf.TensorSpec.from_tensor, data)
    found = SparseEmbeddings(model, spec).rows(data)
    expected = [] if rows is None else [rows]
    assert [changed.indices.numpy().tolist() for changed in found.values()] == expected
