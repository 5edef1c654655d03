"""A run of known length ends on a whole cycle, and its summary covers all of it."""

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import Moves, fit_slope, slope_model
from tf_fractal import CyclicSchedule, FractalSchedule, fractal_steps, plot_schedule

CURVATURES = np.linspace(0.05, 1, 400)


@given(
    total=st.integers(1, 120),
    length=st.integers(1, 40),
    reverse=st.booleans(),
    doublings=st.integers(0, 2),
    warmup=st.integers(0, 9),
    slow=st.sampled_from([None, 1, 2, 3]),
)
def test_a_run_of_any_length_shrinks_every_error(total, length, reverse, doublings, warmup, slow):
    options = {
        "cycle_length": length,
        "reverse": reverse,
        "max_cycle_length": length << doublings,
        "warmup_steps": warmup,
        "slow_step_every": None if slow is None else min(slow, length),
    }
    schedule = FractalSchedule(1.0, total_steps=total, **options)
    rates = schedule.rates(total + 50)
    start = schedule.cycles.tail_start
    endless = FractalSchedule(1.0, **options).rates(start + 50)
    np.testing.assert_array_equal(np.delete(rates, np.s_[start:total]), endless)
    assert [schedule.place(step).multiplier for step in range(len(rates))] == rates.tolist()
    assert schedule.place(total).position == 0
    for part in (rates[:total], rates[start:total]):
        assert np.abs(np.prod(1 - np.outer(part, CURVATURES), axis=0)).max() <= 1


@pytest.mark.parametrize("jit_compile", [False, True])
def test_the_weights_take_the_shorter_cycle_also_from_a_config(jit_compile):
    schedule = FractalSchedule(0.1, total_steps=13, initial_step=2)
    schedule = FractalSchedule.from_config(schedule.get_config())
    model = slope_model(keras.optimizers.SGD(schedule), jit_compile=jit_compile)
    moves = Moves()
    fit_slope(model, [0] * 13, moves)
    whole = fractal_steps(0.05, 1, 8)
    expected = 0.1 * np.concatenate([whole[2:], fractal_steps(0.05, 1, 5), whole[:2]])
    np.testing.assert_allclose(moves.values, expected, rtol=1e-4)


def test_any_other_cycle_ends_on_its_smallest_steps():
    assert CyclicSchedule(1.0, [4, 1, 2], total_steps=5).rates(7).tolist() == [4, 1, 2, 1, 1, 4, 1]


@pytest.mark.parametrize("bad", [0, 2.5, True, 2**31])
def test_a_bad_length_is_named(bad):
    with pytest.raises((TypeError, ValueError), match="total_steps"):
        FractalSchedule(0.1, total_steps=bad)


def test_the_summary_and_the_plot_cover_the_whole_of_a_base_schedule(capsys):
    base = keras.optimizers.schedules.CosineDecay(0.0, 9000, warmup_target=0.25, warmup_steps=1000)
    schedule = FractalSchedule(base)
    schedule.summary()
    largest = float(capsys.readouterr().out.split("largest rate")[1].split()[0])
    assert largest == pytest.approx(0.25 * fractal_steps(0.05, 1, 8)[0], rel=1e-3)
    updates, rates = plot_schedule(schedule).lines[0].get_data()
    assert 9990 <= len(updates) <= 10_000
    for update in (3, 500, 1001, 5000, 9000):
        assert rates[update] == pytest.approx(float(schedule(update)), rel=1e-3)
