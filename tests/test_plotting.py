"""What `plot_schedule` and `plot_history` draw."""

import typing

import keras
import numpy as np
import pytest
from matplotlib.figure import Figure

import tf_fractal
from tests.helpers import fit_slope, slope_model
from tf_fractal.monitor.events import Kind


def test_plot_schedule_draws_the_warm_up_and_two_cycles():
    ax = tf_fractal.plot_schedule(tf_fractal.CyclicSchedule(0.5, [4, 2], warmup_steps=1))
    assert ax.lines[0].get_ydata().tolist() == [1, 2, 1, 2, 1]


def test_plot_schedule_draws_any_keras_schedule_on_the_same_axes():
    decay = keras.optimizers.schedules.ExponentialDecay(1.0, 1, 0.5)
    ax = tf_fractal.plot_schedule(tf_fractal.CyclicSchedule(decay, [1, 4]), Figure().subplots())
    assert tf_fractal.plot_schedule(decay, ax, num_updates=3) is ax
    until_decayed = [0.5**update * [1, 4][update % 2] for update in range(21)]
    assert [line.get_ydata().tolist() for line in ax.lines] == [until_decayed, [1, 0.5, 0.25]]


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ([0.1], "schedule"),
        ([keras.optimizers.schedules.CosineDecay(0.1, 10)], "num_updates"),
        ([tf_fractal.FractalSchedule(0.1), 100], "ax"),
    ],
)
def test_plot_schedule_names_a_bad_argument(arguments, name):
    with pytest.raises(TypeError, match=f"`{name}` must"):
        tf_fractal.plot_schedule(*arguments)


def test_plot_history_marks_events_on_the_given_axes():
    losses = [-1.0] * 20 + [50.0] + [-1.0] * 5
    monitor = tf_fractal.InstabilityMonitor()
    with pytest.raises(ValueError, match="no history"):
        tf_fractal.plot_history(monitor)
    fit_slope(slope_model(keras.optimizers.SGD()), losses, monitor, slope=0)
    ax = Figure().subplots()
    assert tf_fractal.plot_history(monitor, ax) is ax
    assert ax.get_yscale() == "linear"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), losses)
    assert ax.collections[0].get_segments()[0][0, 0] == 20


def test_plot_history_marks_every_kind_of_event():
    monitor = tf_fractal.InstabilityMonitor()
    fit_slope(slope_model(keras.optimizers.SGD(0.0)), [1, 1], monitor)
    kinds = typing.get_args(Kind)
    monitor.events = [tf_fractal.Event(kind, 1, 1.0, "") for kind in kinds]
    ax = tf_fractal.plot_history(monitor, Figure().subplots())
    assert {lines.get_label() for lines in ax.collections} == set(kinds)
