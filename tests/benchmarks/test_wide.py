"""The wide tasks, and Muon against a singular value decomposition."""

import keras
import numpy as np
import pytest

from benchmarks.rivals.muon import Muon
from benchmarks.tasks.wide import wide_task


@pytest.mark.parametrize("seed", [0, 1, 2, 3, pytest.param(4, marks=pytest.mark.exhaustive)])
def test_a_wide_task_is_wide_and_takes_one_pass(seed, real_data):
    task = wide_task(seed)
    widest = max(weight.shape[-1] for weight in task.network().weights)
    assert 192 <= widest <= 768
    assert task.epochs == 1
    assert len(task.train[0]) == task.updates * task.batch_size
    np.testing.assert_equal(task.held_out, wide_task(seed).held_out)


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
