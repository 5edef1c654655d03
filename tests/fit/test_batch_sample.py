import keras
import numpy as np
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from tf_fractal.data.batch import Batch
from tf_fractal.fit import batch_sample
from tf_fractal.workers import Workers


def sample_of(arrays, loss="mse"):
    model = keras.Sequential([keras.layers.Dense(1)])
    model.compile("sgd", loss)
    sample = batch_sample.BatchSample(model, Workers(model.distribute_strategy))
    for x in arrays:
        shards = [Batch(tf.constant(x, "float32"), None, None)]
        sample.before_step(shards)
        sample.offer(shards)
    return sample


def drawn(sample):
    assert sample.draw()
    return [chunk.x.numpy() for chunk in sample.chunks()]


@given(st.integers(0, 999), st.integers(2, 200), st.integers(-6, 6))
def test_the_order_of_rows_is_no_noise_and_other_rows_are(seed, rows, power):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows + 1, 3)) * 10.0**power
    assert sample_of(generator.permutation(x) for _ in range(3)).varies is False
    assert sample_of([x[1:], x[:-1]]).varies


def test_it_keeps_within_its_bytes(monkeypatch):
    monkeypatch.setattr(batch_sample, "BYTE_LIMIT", 10_000)
    for rows in (30, 1000):
        kept = drawn(sample_of(np.full((rows, 10), number) for number in range(60)))
        assert 5000 < sum(x.nbytes for x in kept) <= 10_000


def test_the_sample_spans_the_stream():
    kept = np.concatenate(drawn(sample_of(np.full((8, 1), number) for number in range(1000))))
    assert np.histogram(kept, 3, (0, 1000))[0].min() >= 4 * 8


def test_batches_stay_apart_under_a_loss_that_may_compare_their_rows():
    stream = [np.full((8, 1), number) for number in range(4)]
    assert [len(x) for x in drawn(sample_of(stream))] == [32]
    assert [len(x) for x in drawn(sample_of(stream, lambda y, z: z - z[::-1]))] == [8] * 4
