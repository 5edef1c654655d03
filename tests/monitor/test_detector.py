"""What the detector finds in a list of losses."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tf_fractal import FractalSchedule
from tf_fractal.monitor.detector import Detector

seeds = st.integers(0, 10**6)


def events_of(losses, schedule=None, sizes=None):
    detector = Detector()
    events = []
    for step, loss in enumerate(losses):
        place = None if schedule is None else schedule.place(step)
        examples = 1 if sizes is None else sizes[step]
        events += detector.observe(step, float(loss), place, examples)
    return events + detector.finish()


def kinds(*arguments):
    return [event.kind for event in events_of(*arguments)]


def quadratic_losses(schedule, curvatures, count, seed=0):
    errors = np.random.default_rng(seed).normal(size=len(curvatures))
    with np.errstate(over="ignore", invalid="ignore"):
        factors = np.cumprod(1 - np.outer([0, *schedule.rates(count)], curvatures), axis=0)
        return (factors * errors) ** 2 @ curvatures / 2


@given(
    seed=seeds,
    low=st.floats(1e-4, 0.5),
    length=st.integers(1, 300),
    reverse=st.booleans(),
    doublings=st.integers(0, 2),
    warmup=st.integers(0, 20),
    waltz=st.booleans(),
)
def test_planned_overshoot_is_no_fault(seed, low, length, reverse, doublings, warmup, waltz):
    schedule = FractalSchedule(
        1.0,
        min_curvature=low,
        cycle_length=length,
        reverse=reverse,
        max_cycle_length=length << doublings,
        warmup_steps=warmup,
        slow_step_every=2 if waltz and length > 1 else None,
    )
    losses = quadratic_losses(schedule, np.geomspace(low / 2, 1, 20), 8 * length + 50, seed)
    assert kinds(losses, schedule) == []


@given(seeds, st.sampled_from([4, 8, 32]), st.booleans(), st.floats(1.2, 2))
def test_too_small_a_max_curvature_is_one_fault_caught_within_two_cycles(
    seed, length, reverse, top
):
    schedule = FractalSchedule(1.0, cycle_length=length, reverse=reverse)
    losses = quadratic_losses(schedule, np.linspace(0.05, top, 20), 400, seed)
    onset = length * int(np.argmax(~(losses[::length] < 2 * losses[0])))
    (event,) = events_of(losses, schedule)
    assert event.kind == "divergence"
    assert event.step <= onset + 2 * length
    assert "max_curvature" in event.message


def test_a_very_long_cycle_is_not_waited_out():
    schedule = FractalSchedule(1.0, cycle_length=2**16)
    assert kinds(quadratic_losses(schedule, np.linspace(0.05, 1, 9), 3000), schedule) == []
    (event,) = events_of([1.0] * 100 + [1000.0] * 200, schedule)
    assert event.kind == "divergence"
    assert event.step < 150


@pytest.mark.parametrize("start", [1.0, 0.0, -5.0, 1e-4, 1e6])
def test_a_blow_up_that_slowly_decays_is_reported_once(start):
    losses = [start, *(start + 1000 * (abs(start) or 1) * 0.99 ** np.arange(1500))]
    (event,) = events_of(losses)
    assert event.kind == "divergence"
    assert event.step <= 32


@given(seeds, st.sampled_from([1e-9, 1.0, 1e6]), st.sampled_from([0.0, -3.0, 3.0]))
def test_noise_is_not_divergence_at_any_level(seed, scale, offset):
    noise = np.random.default_rng(seed).normal(size=2000)
    assert "divergence" not in kinds(scale * (offset + noise * 0.3))


@given(seeds)
def test_noise_about_a_first_loss_of_exactly_zero_is_not_divergence(seed):
    assert "divergence" not in kinds([0.0, *np.random.default_rng(seed).normal(size=300)])


@given(seeds)
def test_heavy_tailed_losses_of_tiny_batches_are_not_divergence(seed):
    assert "divergence" not in kinds(np.random.default_rng(seed).lognormal(-4, 2, 2000))


def test_a_loss_that_falls_through_zero_or_to_rounding_is_no_fault():
    noise = np.random.default_rng(0).normal(size=600)
    assert kinds(np.linspace(2, -50, 600) + 0.05 * noise) == []
    assert kinds(0.8 ** np.arange(600) + 1e-14 * noise**4) == []


@pytest.mark.parametrize("schedule", [None, FractalSchedule(0.1)])
@pytest.mark.parametrize("level", [1.0, -1.0])
def test_spikes_have_their_step_and_size(schedule, level):
    losses = level + 0.05 * np.random.default_rng(0).normal(size=200)
    losses[[100, 190, 199]] = 50, 40, 30
    found = [(event.kind, event.step, event.loss) for event in events_of(losses, schedule)]
    assert found == [("spike", 100, 50), ("spike", 190, 40), ("spike", 199, 30)]


def test_a_spike_is_judged_at_its_own_place_in_the_cycle():
    losses = np.resize([1.0, 100, 3, 2, 20, 2, 1, 1], 80)
    losses[62] = 30
    assert [event.step for event in events_of(losses, FractalSchedule(0.1))] == [62]


def test_a_short_batch_needs_a_higher_loss_to_be_a_spike():
    losses = [0.1] * 40 + [3.0]
    sizes = [64] * 40 + [1]
    assert kinds(losses) == ["spike"]
    assert kinds(losses, None, sizes) == []


def test_a_second_fault_after_recovery_is_reported():
    losses = [1.0] * 20 + [math.nan] * 30 + [1.0] * 50 + [500.0] * 40 + [math.inf] * 5
    assert kinds(losses) == ["non_finite", "divergence"]


def test_state_survives_json_at_any_step():
    schedule = FractalSchedule(1.0)
    losses = quadratic_losses(schedule, np.linspace(0.05, 1.2, 20), 80)
    detector = Detector()
    events = []
    for step, loss in enumerate(losses):
        events += detector.observe(step, float(loss), schedule.place(step))
        state = json.dumps(detector.get_state())
        detector = Detector()
        detector.set_state(json.loads(state))
    assert events
    assert events == events_of(losses, schedule)


def test_the_first_erratic_losses_of_tiny_batches_are_not_divergence():
    assert "divergence" not in kinds([1e-4, 4.0, 0.2, 3.0, 0.15, 2.0, 1e-3, 1.0])


def test_two_bad_batches_in_a_row_are_a_spike_even_in_the_shortest_cycle():
    losses = [1.0] * 41 + [50.0] * 2 + [1.0] * 20
    assert kinds(losses, FractalSchedule(0.1, cycle_length=2)) == ["spike"]


def test_a_fall_from_a_first_loss_near_zero_sets_the_scale():
    assert "divergence" not in kinds([1e-4, -2.0, 0.5, 0.6, 0.7, -3.0, -4.0])


def test_a_small_bump_in_a_negative_loss_is_no_spike():
    assert kinds([-1.0] * 40 + [-0.95] + [-1.0] * 9) == []


def test_noise_about_zero_is_no_spike():
    losses = np.random.default_rng(0).normal(-0.5, 0.3, size=5000)
    assert kinds([0.1, *losses]) == []


def test_a_new_level_below_the_start_is_one_spike_and_then_healthy():
    detector = Detector()
    losses = [1.0] + [0.05] * 60 + [0.79, 0.81] * 40
    events = [event for step, loss in enumerate(losses) for event in detector.observe(step, loss)]
    assert [event.kind for event in events] == ["spike"]
    assert detector.is_healthy
