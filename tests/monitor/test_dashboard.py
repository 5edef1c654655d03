import numpy as np
import pytest
from keras.optimizers import SGD

from tests.helpers import fit_full, quadratic, read_events
from tf_fractal import FractalSchedule, InstabilityMonitor, fractal_steps


def test_layer_values_match_float64_and_the_glance_is_smooth(tmp_path):
    curvatures = np.array([0.05, 0.4, 1.0])
    model, x, y = quadratic(curvatures, SGD(FractalSchedule(1.0)))
    model.set_weights([np.full((3, 1), 3.0)])
    fit_full(model, x, y, 24, InstabilityMonitor(tmp_path))
    rates = np.resize(fractal_steps(0.05, 1, 8), 24)
    errors = 2 * np.cumprod([np.ones(3), *(1 - rate * curvatures for rate in rates)], axis=0)
    gradients = np.linalg.norm(curvatures * errors, axis=1)
    ratios = rates * gradients[:-1] / np.linalg.norm(1 + errors[:-1], axis=1)
    events, name = read_events(tmp_path), model.layers[0].name
    for tag, truth in (("gradient_norm", gradients), ("update_ratio", ratios)):
        steps, values = zip(*events[f"{tag}/{name}"], strict=True)
        assert steps == (0, 8, 16) and values == pytest.approx(truth[list(steps)], rel=1e-3)
    steps, losses = np.transpose(events["at_a_glance/loss"])
    assert len(steps) == 24 and (np.diff(losses[::8]) < 0).all()
    assert all(losses[step] <= losses[step - step % 8] for step in range(24))
    assert np.transpose(events["at_a_glance/largest_rate"])[1] == pytest.approx(rates.max())
    assert events["at_a_glance/largest_rate_log10"][5] == (5, pytest.approx(np.log10(rates.max())))
