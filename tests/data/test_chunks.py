"""Reading data in chunks, and sampling it."""

import numpy as np
import pytest
import tensorflow as tf

from tf_fractal.data.chunks import given_chunks

SORTED = np.arange(1000, dtype="float32")[:, None]


@pytest.mark.parametrize("as_dataset", [False, True])
def test_chunks_are_bounded_and_a_sample_spans_sorted_data(as_dataset):
    if as_dataset:
        dataset = tf.data.Dataset.from_tensor_slices((SORTED, SORTED)).batch(300)
        chunks = given_chunks(dataset, batch_size=20)
    else:
        chunks = given_chunks(SORTED, SORTED, batch_size=20)
    assert max(chunk.size for chunk in chunks) == 20
    np.testing.assert_array_equal(np.concatenate([chunk.x for chunk in chunks]), SORTED)

    sample = chunks.sample(200, seed=0)
    values = np.concatenate([chunk.y for chunk in sample])
    assert sample.count == len(values) == pytest.approx(200, abs=20)
    assert values.mean() == pytest.approx(500, abs=60)
