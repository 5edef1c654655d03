"""The rates that the schedules give, when called and within `fit`."""

import itertools
import math

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import (
    Moves,
    finish,
    fit_full,
    fit_slope,
    quadratic,
    slope_model,
    start_python,
    weight,
)
from tf_fractal import CyclicSchedule, FractalSchedule, fractal_steps, theory

SGD = keras.optimizers.SGD
STEPS = fractal_steps(0.05, 1, 8)


def multipliers_one_by_one(length, longest, every, warmup, reverse):
    """Yields the multipliers for m = 0.1 and M = 2, by a plain loop instead of a table."""
    yield from [0.5] * warmup
    while True:
        for index, step in enumerate(fractal_steps(0.1, 2, length, reverse), 1):
            yield step
            if every and index % every == 0:
                yield 0.5
        length = min(2 * length, longest)


@pytest.mark.filterwarnings("ignore:`slow_step_every")
@given(
    length=st.integers(1, 9),
    extra=st.integers(0, 20),
    every=st.none() | st.integers(1, 4),
    warmup=st.integers(0, 5),
    reverse=st.booleans(),
    accumulation=st.integers(1, 3),
    initial=st.integers(0, 200),
)
def test_every_option_matches_a_plain_loop(
    length, extra, every, warmup, reverse, accumulation, initial
):
    schedule = FractalSchedule(
        0.3,
        min_curvature=0.1,
        max_curvature=2,
        cycle_length=length,
        max_cycle_length=length + extra,
        slow_step_every=every,
        warmup_steps=warmup,
        reverse=reverse,
        accumulation_steps=accumulation,
        initial_step=initial * accumulation,
    )
    reference = multipliers_one_by_one(length, length + extra, every, warmup, reverse)
    expected = 0.3 * np.array(list(itertools.islice(reference, initial, initial + 90)))
    np.testing.assert_allclose(schedule.rates(90), expected)
    called = schedule(tf.range(90 * accumulation))
    np.testing.assert_allclose(called, np.repeat(expected, accumulation), rtol=1e-6)
    places = [schedule.place(update * accumulation).multiplier for update in range(90)]
    np.testing.assert_allclose(places, expected / 0.3)


@pytest.mark.parametrize("step", [5, 2**24 + 1, 2**40 + 3])
@pytest.mark.parametrize("mode", ["eager", "traced", "xla"])
def test_any_integer_step_gets_the_exact_entry(step, mode):
    schedule = FractalSchedule(1.0, cycle_length=7, warmup_steps=2)
    call = schedule
    if mode != "eager":
        call = tf.function(lambda counter: schedule(counter), jit_compile=mode == "xla")
    forms = [step, np.int64(step), tf.constant(step, tf.int64), tf.Variable(step, dtype=tf.int64)]
    if step < 2**31:
        forms.append(tf.constant(step, tf.int32))
    for form in forms:
        assert call(form) == np.float32(fractal_steps(0.05, 1, 7)[(step - 2) % 7])


@pytest.mark.parametrize("options", [{}, {"run_eagerly": True}, {"jit_compile": True}])
def test_fit_moves_the_weights_by_the_rates(options):
    moves = Moves()
    fit_slope(slope_model(SGD(FractalSchedule(0.1)), **options), [0] * 5, moves, epochs=4)
    np.testing.assert_allclose(moves.values, 0.1 * np.resize(STEPS, 20), rtol=1e-4)


def test_fit_uses_the_same_rates_under_mirrored_strategy(mirrored):
    with mirrored.scope():
        model = slope_model(SGD(FractalSchedule(0.1)))
    moves = Moves()
    fit_slope(model, [0] * 12, moves)
    np.testing.assert_allclose(moves.values, 0.1 * np.resize(STEPS, 12), rtol=1e-4)


def test_a_cycle_of_fit_reaches_the_contraction_at_both_bounds():
    model, x, y = quadratic([0.05, 0.3, 1.0], SGD(FractalSchedule(1.0)))
    fit_full(model, x, y, 8)
    errors = np.abs(model.get_weights()[0].ravel() - 1)
    bound = theory.contraction(0.05, 1, 8)
    np.testing.assert_allclose(errors[[0, 2]], bound, rtol=1e-3)
    assert errors[1] < bound


def test_a_base_schedule_sees_the_optimizers_own_counter():
    base = keras.optimizers.schedules.ExponentialDecay(0.1, 1, 0.9)
    schedule = FractalSchedule(base, accumulation_steps=2, initial_step=4)
    model = slope_model(SGD(schedule, gradient_accumulation_steps=2))
    moves = Moves()
    fit_slope(model, [0] * 12, moves)
    expected = 0.1 * 0.9 ** np.arange(1, 12, 2) * STEPS[2:]
    np.testing.assert_allclose(moves.values[1::2], expected, rtol=1e-4)
    np.testing.assert_allclose(schedule.rates(6), expected, rtol=1e-5)


def test_a_cyclic_schedule_warms_up_and_repeats_in_fit():
    model = slope_model(SGD(CyclicSchedule(0.5, (4, 1, 2), warmup_steps=2)))
    fit_slope(model, [0] * 6)
    assert weight(model) == -0.5 * (1 + 1 + 4 + 1 + 2 + 4)


@pytest.mark.exhaustive
def test_a_step_beyond_32_bits_gets_the_exact_entry_on_jax():
    pytest.importorskip("jax")
    script = """
import keras, numpy as np, tf_fractal as tff
from tests.helpers import *
assert keras.backend.backend() == "jax"
options = dict(cycle_length=7, warmup_steps=2, initial_step=2**40)
schedule = tff.FractalSchedule(0.1, **options)
multiplier = tff.FractalMultiplier(**options)
for rate, extra in [(schedule, []), (0.1, [multiplier])]:
    model = slope_model(keras.optimizers.SGD(rate))
    moves = Moves()
    monitor = tff.InstabilityMonitor()
    fit_slope(model, [0] * 6, monitor, *extra, moves, epochs=2)
    expected = 0.1 * tff.fractal_steps(0.05, 1, 7)[(np.arange(12) + 2**40 - 2) % 7]
    if extra:  # The multiplier knows the run's length.
        expected[7:] = 0.1 * tff.fractal_steps(0.05, 1, 5)
    np.testing.assert_allclose(moves.values, expected, rtol=1e-4)
    np.testing.assert_allclose(monitor.history["learning_rate"], expected, rtol=1e-4)
    np.testing.assert_allclose(monitor.history["loss"][1:], -expected.cumsum()[:-1], rtol=1e-4)
print("checked")
"""
    assert "checked" in finish(start_python("-c", script, KERAS_BACKEND="jax"))[0]


def test_the_summary_gives_the_rates_and_the_contraction(capsys):
    FractalSchedule(0.1).summary()
    CyclicSchedule(1.0, [4, 1]).summary()
    text = capsys.readouterr().out
    for value in (0.1 * STEPS.min(), 0.1 * STEPS.mean(), 0.1 * STEPS.max(), 0.0525109, 0.5625):
        assert f"{value:.6g}" in text


@pytest.mark.parametrize(
    "bad",
    [
        {"min_curvature": 2.0},
        {"min_curvature": 0},
        {"min_curvature": -1},
        {"max_curvature": math.nan},
        {"max_curvature": math.inf},
        {"cycle_length": 8.0},
        {"cycle_length": True},
        {"cycle_length": 0},
        {"cycle_length": 2**20 + 1},
        {"max_cycle_length": 4},
        {"slow_step_every": 0},
        {"warmup_steps": -1},
        {"accumulation_steps": 0},
        {"initial_step": 1.5},
        {"reverse": "no"},
        {"base_learning_rate": "0.1"},
        {"base_learning_rate": 0.0},
        {"base_learning_rate": 1e38},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        FractalSchedule(**{"base_learning_rate": 0.1, **bad})


@pytest.mark.parametrize("bad", [[], [1, 0], [math.nan], [[1, 2]], [[1], [1, 2]], "12", 3, [True]])
def test_bad_multipliers_are_named(bad):
    with pytest.raises((ValueError, TypeError), match="multipliers"):
        CyclicSchedule(0.1, bad)


def test_degenerate_cycles_are_valid():
    assert FractalSchedule(1.0, min_curvature=2, max_curvature=2).rates(3).tolist() == [0.5] * 3
    assert FractalSchedule(1.0, cycle_length=1).rates(2) == pytest.approx([2 / 1.05] * 2)
