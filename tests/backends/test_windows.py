"""A huge table, of which an update sees a window. Here 40 rows count as huge, and 8 are seen."""

import keras
import numpy as np
import pytest

from tests.optimizer.test_rule import apply
from tf_fractal import PreconditionedSGD
from tf_fractal.optimizer import settings

START = np.random.default_rng(0).normal(0, 0.05, (40, 3)).astype("float32")


def table(values, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(settings, "WINDOW", (32, 8))
        weights = [keras.Variable(values, name="embeddings")]
        (optimizer := PreconditionedSGD(**options)).build(weights)
    return optimizer, weights


def looking_up(rows, values):
    gradient = np.zeros_like(START)
    gradient[rows] = values
    return [gradient]


def test_rows_that_fit_the_window_move_and_average_as_a_table_of_their_own_would():
    generator, used = np.random.default_rng(1), np.array([39, 2, 17, 5, 30, 0, 22, 9])
    (huge, whole), (small, part) = table(START), table(START[used])
    for update in range(30):
        values = generator.normal(size=(8, 3)) * (generator.random((8, 1)) < 0.5 if update else 1)
        apply(huge, looking_up(used, values), whole)
        apply(small, [values], part)
    last = np.array(part[0].numpy())
    huge.finalize_variable_values(whole)
    small.finalize_variable_values(part)
    assert np.abs(part[0].numpy() - last).max() > 1e-3
    np.testing.assert_allclose(whole[0].numpy()[used], part[0].numpy(), atol=1e-5)


def test_the_largest_gradients_take_the_places_of_the_oldest_rows_and_none_of_their_momentum():
    optimizer, weights = table(START)

    def steps(rows, values):
        """Apart from the decay, which the last row shows."""
        before = np.array(weights[0].numpy())
        apply(optimizer, looking_up(rows, values), weights)
        return weights[0].numpy() - before * (weights[0].numpy() / before)[-1, 0]

    def stepped(*arguments):
        return np.flatnonzero(np.abs(steps(*arguments)).max(1) > 1e-7).tolist()

    assert stepped(range(10, 22), np.arange(1, 13)[:, None]) == list(range(14, 22))
    assert stepped([0, 1, 2], 1.0) == [0, 1, 2, *range(17, 22)]
    assert np.all(steps([30], -1.0)[30] > 0)
    assert np.isnan(steps([35], np.nan)[35]).all()


def test_rows_outside_the_window_decay_as_an_unused_row_inside_does():
    optimizer, weights = table(START, weight_decay=2.0)
    apply(optimizer, looking_up(range(7), 1.0), weights)
    kept = (weights[0].numpy() / START)[7:]
    np.testing.assert_allclose(kept, kept[0, 0], rtol=1e-6)
    assert 0.9 < kept[0, 0] < 1 - 2 * optimizer.step_size - 1e-4
