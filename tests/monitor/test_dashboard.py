"""The values that the monitor logs to TensorBoard."""

import errno
import io

import numpy as np
import pytest
from keras.optimizers import SGD

from tests.helpers import fit_full, quadratic, read_events
from tf_fractal import FractalSchedule, InstabilityMonitor, fractal_steps
from tf_fractal.monitor import event_log


def test_layer_values_match_float64_and_the_summary_curves_are_smooth(tmp_path):
    curvatures = np.array([0.05, 0.4, 1.0])
    model, x, y = quadratic(curvatures, SGD(FractalSchedule(1.0)))
    model.set_weights([np.full((3, 1), 3.0)])
    fit_full(model, x, y, 24, InstabilityMonitor(tmp_path))
    rates = np.resize(fractal_steps(0.05, 1, 8), 24)
    errors = 2 * np.cumprod([np.ones(3), *(1 - rate * curvatures for rate in rates)], axis=0)
    gradients = np.linalg.norm(curvatures * errors, axis=1)
    ratios = rates * gradients[:-1] / np.linalg.norm(1 + errors[:-1], axis=1)
    events = read_events(tmp_path)
    name = model.layers[0].name
    for tag, truth in (("gradient_norm", gradients), ("update_ratio", ratios)):
        steps, values = zip(*events[f"{tag}/{name}"], strict=True)
        assert steps == (0, 8, 16) and values == pytest.approx(truth[list(steps)], rel=1e-3)
    steps, losses = np.transpose(events["at_a_glance/loss"])
    assert len(steps) == 24 and (np.diff(losses[::8]) < 0).all()
    assert all(losses[step] <= losses[step - step % 8] for step in range(24))
    assert np.transpose(events["at_a_glance/largest_rate"])[1] == pytest.approx(rates.max())
    assert events["at_a_glance/largest_rate_log10"][5] == (5, pytest.approx(np.log10(rates.max())))


@pytest.mark.parametrize("room", [0, 2000])
def test_a_full_disk_gets_one_warning_and_training_goes_on(room, tmp_path, monkeypatch):
    class SmallDisk(io.FileIO):
        def write(self, content):
            if self.tell() + len(content) > room:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(content)

    monkeypatch.setattr(event_log, "open", SmallDisk, raising=False)
    model, x, y = quadratic([0.5, 1.0], SGD(0.5))
    monitor = InstabilityMonitor(tmp_path)
    with pytest.warns(RuntimeWarning, match="cannot write.*No space left") as caught:
        fit_full(model, x, y, 40, monitor)
    assert [warning.category for warning in caught].count(RuntimeWarning) == 1
    assert len(monitor.history["loss"]) == 40 and monitor.healthy
    assert bool(read_events(tmp_path)["fractal/loss"]) == bool(room)


def test_a_remote_log_dir_gets_the_same_events(tmp_path):
    """`file://` is written by the same code as `gs://`."""
    model, x, y = quadratic([0.5, 1.0], SGD(0.5))
    monitor = InstabilityMonitor(tmp_path.as_uri())
    fit_full(model, x, y, 5, monitor)
    assert read_events(tmp_path)["fractal/loss"] == list(enumerate(monitor.history["loss"]))
