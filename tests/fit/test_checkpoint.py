"""The comparison that every way back goes through, and the batches that it is made on."""

import keras
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tf_fractal.fit.checkpoint import Checkpoint, Comparison
from tf_fractal.fit.recent_batches import RecentBatches
from tf_fractal.fit.records import StepData
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.workers import workers_of

pairs = st.lists(st.tuples(st.integers(-99, 99), st.integers(-99, 99)), max_size=8)


@given(pairs, st.integers(0, 20), st.integers(0, 10**6))
def test_a_harder_batch_changes_no_verdict(losses, margin, seed):
    saved, present = np.reshape(losses, (-1, 2)).T
    harder = np.random.default_rng(seed).integers(0, 10**6, len(losses))
    comparison = Comparison(list(saved + harder), list(present + harder))
    assert comparison.is_worse(margin) == (np.sum(present > saved + margin) > 0.75 * len(losses))
    assert comparison.is_as_good() == (len(losses) > 0 and present.sum() <= saved.sum())


def test_a_confirmed_proposal_joins_its_two_parts_and_a_dropped_one_changes_nothing():
    variables = [keras.Variable(1.0), keras.Variable(10.0)]
    weight, momentum = variables
    checkpoint = Checkpoint(Snapshot(variables), lambda weights, batches: [])
    for step, is_confirmed in ((2, True), (3, False)):
        weight.assign(step)
        momentum.assign(10 * step)
        checkpoint.propose(step, left_out=[weight])
        before = Snapshot([weight])
        weight.assign(np.nan)
        momentum.assign(np.nan)
        checkpoint.confirm(before) if is_confirmed else checkpoint.drop_proposal()
    checkpoint.restore()
    assert (checkpoint.step, weight.numpy(), momentum.numpy()) == (2, 2, 20)


def test_the_sample_has_the_latest_batches_and_others_from_all_over_the_run():
    recent = RecentBatches(workers_of(keras.Sequential()))
    earlier = []
    for number in range(1000):
        recent.add(StepData(number, [np.zeros((1, 1))]))
        sample = [batch.data for batch in recent.sample(8)]
        assert len(set(sample)) == min(8, number + 1)
        assert sample[:4] == list(range(number, -1, -1))[:4]
        earlier += [each / number for each in sample[4:] if number > 100]
    assert 0.3 < np.mean(earlier) < 0.7
