"""Linear models on full batches, against dense float64 computations."""

import keras
import numpy as np
import pytest
from keras import layers

from tests.helpers import fit_full
from tf_fractal import AutoFractal, PreconditionedSGD
from tf_fractal.auto import newton
from tf_fractal.auto.controllers import linear


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def least_squares(x, y):
    features = np.column_stack([x, np.ones(len(x))]).astype("float64")
    scaled = features / np.abs(features).max(0).clip(1e-30)
    return np.mean((scaled @ np.linalg.lstsq(scaled, y, rcond=1e-6)[0] - y) ** 2)


@pytest.fixture
def float64():
    keras.config.set_floatx("float64")
    keras.config.set_dtype_policy("float64")
    yield
    keras.config.set_floatx("float32")


def test_each_cycle_keeps_its_factors_and_meets_the_chebyshev_bound(float64, monkeypatch, rng):
    """The real preconditioner would end this in one step, so it gets a poor one."""
    x = rng.normal(size=(200, 5)) @ (np.eye(5) + 0.8)
    y = rng.normal(size=(200, 1))
    features = np.column_stack([x, np.ones(200)])
    hessian = 2 * features.T @ features / 200
    best = np.linalg.lstsq(features, y)[0].ravel()
    roots = []

    def poor(*_):
        """Each differs from the last, so that one made within a cycle would show."""
        root = np.diag(np.diag(hessian) ** -0.5 * rng.uniform(0.7, 1.3, 6))
        roots.append(root)
        factors = newton.Preconditioner(root, np.eye(1), np.ones((6, 1)), False)
        return factors, (root @ hessian @ root).dot

    monkeypatch.setattr(newton, "preconditioner", poor)
    monkeypatch.setattr(linear, "_STALE_FALL", 0.0)
    model = keras.Sequential([keras.Input((5,)), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    auto = AutoFractal()
    seen = []

    def look(batch, logs):
        seen.append((np.concatenate([w.ravel() for w in model.get_weights()]) - best, roots[-1]))

    fit_full(model, x, y, 60, auto, keras.callbacks.LambdaCallback(on_train_batch_end=look))
    end = 0
    checked = []
    for decision in auto.decisions:
        plan = decision.plan
        start = end
        end += plan.cycle_length * plan.repeats
        error = seen[start - 1][0]
        root = seen[start][1]
        if not start or np.linalg.norm(error) < 1e-9:
            continue
        assert decision.outcome == "accepted"
        white = root.T @ hessian @ root
        values, vectors = np.linalg.eigh(white)
        assert values[-1] <= plan.max_curvature
        low = plan.min_curvature
        high = plan.max_curvature
        chebyshev = np.polynomial.Chebyshev.basis(plan.cycle_length, domain=(low, high))
        factors = (chebyshev(values) / chebyshev(0)) ** plan.repeats
        before, after = (vectors.T @ np.linalg.solve(root, e) for e in (error, seen[end - 1][0]))
        np.testing.assert_allclose(after, factors * before, atol=1e-5 * np.linalg.norm(before))
        rho = (np.sqrt(high) - np.sqrt(low)) / (np.sqrt(high) + np.sqrt(low))
        inside = values >= low
        bound = 2 * rho**plan.cycle_length / (1 + rho ** (2 * plan.cycle_length))
        assert np.linalg.norm(after[inside]) <= 1.001 * bound * np.linalg.norm(before)
        checked.append(plan.cycle_length)
    assert max(checked) >= 4 and len(roots) > 2


@pytest.mark.parametrize("outputs", [1, 40])
@pytest.mark.slow
def test_constant_repeated_and_one_hot_columns_are_ordinary(outputs, rng):
    raw = rng.normal(size=(300, 2)) * [3000, 0.01] + [30000, 0]
    one_hot = np.eye(4)[rng.integers(0, 4, 300)]
    x = np.column_stack([raw, raw[:, 0], np.full(300, 7), np.zeros(300), one_hot]).astype("f4")
    y = x @ [[1e-3], [300], [0], [0], [0], [1], [2], [3], [4]] + rng.normal(size=(300, outputs))
    model = keras.Sequential([keras.Input((9,)), layers.Dense(outputs)])
    model.compile(PreconditionedSGD(), "mse")
    fit_full(model, x, y, 30, AutoFractal())
    assert model.evaluate(x, y, 300, verbose=0) == pytest.approx(least_squares(x, y), rel=1e-3)


@pytest.mark.exhaustive
def test_a_summed_loss_in_chunks_on_two_replicas_counts_its_penalty_once(rng, mirrored):
    x = rng.normal(size=(64, 3)).astype("float32")
    y = x.sum(1, keepdims=True)
    penalty = keras.regularizers.L2(10.0)
    with mirrored.scope():
        model = keras.Sequential([layers.Dense(1, use_bias=False, kernel_regularizer=penalty)])
        model.compile(PreconditionedSGD(), keras.losses.MeanSquaredError(reduction="sum"))
    fit_full(model, x, y, 3, AutoFractal(batch_size=16))
    best = np.linalg.solve(x.T @ x + 10 * np.eye(3), x.T @ y)
    np.testing.assert_allclose(model.get_weights()[0], best, atol=1e-4)


@pytest.mark.slow
def test_a_loss_with_no_curvature_gets_the_other_method(rng):
    x = (rng.normal(size=(200, 3)) * [100, 1, 0.01]).astype("float32")
    y = x @ [[1], [50], [70]] + 500
    model = keras.Sequential([keras.Input((3,)), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mae")
    fit_full(model, x, y, 600, AutoFractal())
    assert model.evaluate(x, y, 200, verbose=0) < 0.01 * y.std()


@pytest.mark.exhaustive
def test_a_full_batch_that_fit_shuffles_is_exact_and_a_second_fit_may_have_noise(digits):
    x = digits[0][:300]
    y = digits[1][:300].astype("float32")
    model = keras.Sequential([keras.Input((64,)), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    auto = AutoFractal()
    model.fit(x, y, 300, epochs=4, verbose=0, callbacks=[auto])
    best = least_squares(x, y)
    assert model.evaluate(x, y, verbose=0) == pytest.approx(best, rel=1e-4)
    model.fit(x, y, 30, epochs=2, verbose=0, callbacks=[auto])
    assert model.evaluate(x, y, verbose=0) < 1.15 * best


def test_a_model_that_cannot_be_measured_is_warned_of(monkeypatch, rng):
    monkeypatch.setattr(newton, "preconditioner", lambda *_: 1 / 0)
    x = rng.normal(size=(64, 3)).astype("float32")
    model = keras.Sequential([keras.Input((3,)), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    with pytest.warns(RuntimeWarning, match="no exact cycles. ZeroDivisionError"):
        fit_full(model, x, x[:, :1], 120, AutoFractal())
    assert model.evaluate(x, x[:, :1], verbose=0) < 0.01
