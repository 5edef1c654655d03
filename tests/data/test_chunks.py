import numpy as np
import pytest
import tensorflow as tf

from tf_fractal.data.chunks import given_chunks

ROWS = np.arange(1000, dtype="float32")[:, None]


@pytest.mark.parametrize("as_dataset", [False, True])
def test_chunks_are_bounded_and_a_sample_spans_sorted_data(as_dataset):
    data = (
        (tf.data.Dataset.from_tensor_slices((ROWS, ROWS)).batch(300),)
        if as_dataset
        else (ROWS, ROWS)
    )
    chunks = given_chunks(*data, batch_size=20)
    assert max(chunk.size for chunk in chunks) == 20
    np.testing.assert_array_equal(np.concatenate([chunk.x for chunk in chunks]), ROWS)
    sample = chunks.sample(200, seed=0)
    values = np.concatenate([chunk.y for chunk in sample])
    assert sample.count == len(values) == pytest.approx(200, abs=20)
    assert values.mean() == pytest.approx(500, abs=60)
