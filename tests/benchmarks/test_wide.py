"""The wide tasks, and Muon against a singular value decomposition."""

import keras
import numpy as np
import pytest

from benchmarks.rivals.muon import Muon
from benchmarks.tasks.wide import wide_job


@pytest.mark.parametrize("number", range(5))
def test_a_wide_task_is_wide_and_takes_one_pass(number, real_data):
    job = wide_job(number)
    widest = max(weight.shape[-1] for weight in job.network().weights)
    assert 192 <= widest <= 768 and job.epochs == 1
    assert len(job.train[0]) == job.updates * job.batch_size
    np.testing.assert_equal(job.held_out, wide_job(number).held_out)


@pytest.mark.parametrize("shape", [(12, 40), (3, 3, 8, 10)])
def test_muon_steps_equally_far_along_each_singular_direction(shape):
    gradient = np.random.default_rng(0).normal(size=shape).astype("float32")
    kernel = keras.Variable(np.zeros(shape, "float32"), name="kernel")
    Muon(1.0).apply([keras.ops.convert_to_tensor(gradient)], [kernel])
    left, _, right = np.linalg.svd(gradient.reshape(-1, shape[-1]), full_matrices=False)
    step = -kernel.numpy().reshape(-1, shape[-1])
    along = left.T @ step @ right.T / (0.2 * np.sqrt(max(step.shape)))
    np.testing.assert_allclose(along, np.diag(np.diag(along)), atol=1e-4)
    assert np.diag(along).min() > 0.65 and np.diag(along).max() < 1.25
