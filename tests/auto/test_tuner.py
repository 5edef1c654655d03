"""The tuner, on quadratics in NumPy."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tf_fractal.auto.tuner import Tuner
from tf_fractal.fit.checkpoint import Comparison


class Quadratic:
    """The objective ½ Σ λ w² + offset. The tuner sees only `visible_share` of its curvature."""

    count = 1000
    may_lag = False

    def __init__(self, curvatures, offset=0.0, visible_share=1.0, noise=0.0):
        self.curvatures = curvatures
        self.offset = offset
        self.visible_share = visible_share
        self.noise = noise
        self.w = np.ones(len(curvatures))
        self.generator = np.random.default_rng(0)

    def gap(self):
        return float(self.curvatures @ self.w**2 / 2)

    def loss(self):
        return self.gap() + self.offset

    def squared_gradient(self, examples):
        return self.visible_share * float(np.sum((self.curvatures * self.w) ** 2))

    def largest_curvature(self, examples):
        return self.visible_share * float(self.curvatures.max())

    def curvature_along_move(self, examples):
        move = self.w - self.kept
        if move @ move == 0:
            return 0.0
        return float(self.curvatures @ move**2 / (move @ move))

    def compare(self, kept_loss):
        return Comparison([kept_loss], [self.loss()])

    compare_on_new_sample = compare

    def keep(self):
        self.kept = self.w.copy()

    def go_back(self):
        self.w = self.kept.copy()

    def update(self, tuner, remaining):
        """Makes one update at the tuner's rate, and returns its decision."""
        place = tuner.next_place(remaining)
        loss = self.loss()
        noise = self.noise * self.generator.normal(size=len(self.w))
        self.w = self.w - place.multiplier * (self.curvatures * self.w + noise)
        return tuner.observe(loss, 100 if self.noise else self.count)


def tune(problem, updates, stop_at=None, **options):
    """Runs a tuner for `updates`, or only until `stop_at`, and returns its decisions."""
    tuner = Tuner(problem, precision=1e-15, **options)
    tuner.start()
    decisions = [problem.update(tuner, updates - done) for done in range(stop_at or updates)]
    return [decision for decision in [*decisions, tuner.finish()] if decision]


def best_constant_gap(curvatures, updates):
    rates = np.linspace(0.5, 2, 200)[:, None] / curvatures.max()
    return ((1 - rates * curvatures) ** (2 * updates) @ curvatures / 2).min()


@given(st.floats(1, 7), st.integers(250, 600))
def test_the_tuner_beats_the_best_constant_rate_at_any_conditioning(log_spread, updates):
    curvatures = np.geomspace(10**-log_spread, 1, 50)
    problem = Quadratic(curvatures)
    tune(problem, updates)
    assert problem.gap() <= max(best_constant_gap(curvatures, updates) / 10, 1e-30)


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_scale_of_the_loss_changes_nothing(scale):
    curvatures = np.geomspace(1e-4, 1, 30)
    plain = Quadratic(curvatures)
    scaled = Quadratic(scale * curvatures)
    tune(plain, 200)
    tune(scaled, 200)
    np.testing.assert_allclose(scaled.w, plain.w, atol=1e-9)


@pytest.mark.parametrize("visible_share", [0.5, 0.01])
def test_the_tuner_goes_back_and_recovers_when_curvature_is_underestimated(visible_share):
    problem = Quadratic(np.geomspace(1e-2, 1, 30), visible_share=visible_share)
    first = problem.gap()
    outcomes = [decision.outcome for decision in tune(problem, 300)]
    assert "rejected" in outcomes
    assert problem.gap() < 1e-6 * first


@given(st.integers(1, 120), st.floats(0.05, 1), st.sampled_from([0, 0.3]), st.floats(-9, 9))
def test_the_tuner_never_ends_above_what_it_accepted(stop_at, visible_share, noise, offset):
    problem = Quadratic(np.geomspace(1e-2, 1, 10), offset, visible_share, noise)
    first = problem.loss()
    decisions = tune(problem, 200, stop_at)
    accepted = [decision.loss for decision in decisions if decision.outcome == "accepted"]
    assert problem.loss() <= min([first, *accepted]) + 1e-12


def test_cycles_are_reversed_only_without_noise():
    curvatures = np.geomspace(1e-2, 1, 30)
    exact = tune(Quadratic(curvatures), 100)
    noisy = tune(Quadratic(curvatures, noise=0.01), 100)
    assert all(decision.plan.reverse for decision in exact)
    assert not any(decision.plan.reverse for decision in noisy)


def test_a_known_smallest_curvature_is_respected():
    decisions = tune(Quadratic(np.geomspace(0.01, 1, 30)), 200, min_curvature=0.01)
    assert min(decision.plan.min_curvature for decision in decisions) == 0.01


@pytest.mark.parametrize("noise", [0, 0.05])
def test_state_survives_json_at_any_update(noise):
    curvatures = np.geomspace(1e-3, 1, 30)
    unbroken = Quadratic(curvatures, visible_share=0.6, noise=noise)
    problem = Quadratic(curvatures, visible_share=0.6, noise=noise)
    tune(unbroken, 100)
    tuner = Tuner(problem, precision=1e-15)
    tuner.start()
    for done in range(100):
        problem.update(tuner, 100 - done)
        state = json.dumps(tuner.get_state())
        tuner = Tuner(problem, precision=1e-15)
        tuner.set_state(json.loads(state))
    tuner.finish()
    np.testing.assert_array_equal(problem.w, unbroken.w)
