"""How the schedules and the quickstart's methods compare with their rivals."""

import math
import re

import keras
import numpy as np

import tf_fractal
from tests.auto.test_suggest import CROSS_ENTROPY, relu_network
from tests.examples.test_scripts import run_example
from tests.helpers import fit_full, read_events


def passes_to_target(table):
    """Returns each method's passes in a table of the quickstart, or infinity if it fell short."""
    rows = re.findall(r"^  (\w+) +(over )?(\d+) ", table, re.MULTILINE)
    return {name: math.inf if fell_short else int(passes) for name, fell_short, passes in rows}


def test_the_quickstart_ranks_the_methods_as_intended(tmp_path):
    output = run_example("quickstart", tmp_path)
    _, network_table, logistic_table = output.split("passes to target")
    network = passes_to_target(network_table)
    logistic = passes_to_target(logistic_table)
    assert network["preconditioned"] < network["adam"] / 2
    assert max(logistic["fractal"], logistic["auto"]) < logistic["constant"]
    assert logistic["preconditioned_auto"] == min(logistic.values())

    logs = read_events(tmp_path / "out" / "preconditioned")
    test_losses = 10 ** np.array(logs["0_by_pass/1_network_log10_loss"])[:, 1]
    assert np.max(test_losses / np.minimum.accumulate(test_losses)) < 3  # It never jumps.


def test_a_suggestion_trains_a_network_that_cycles_made_for_its_first_curvature_ruin(digits):
    x, y = (part[:500] for part in digits)
    model = relu_network()
    first_weights = model.get_weights()
    first_curvature = tf_fractal.estimate_curvature(model, x, y).largest
    suggested = tf_fractal.suggest_schedule(model, x, y, total_steps=128)
    steps = tf_fractal.fractal_steps((1.5 / 64) ** 2, 1, 64, reverse=True)
    fixed = tf_fractal.CyclicSchedule(1 / (1.1 * first_curvature), steps)

    def final_loss(schedule):
        model.set_weights(first_weights)
        model.compile(keras.optimizers.SGD(schedule), CROSS_ENTROPY)
        fit_full(model, x, y, 128)
        return model.evaluate(x, y, 500, verbose=0)

    assert final_loss(suggested) < 0.01
    assert not final_loss(fixed) < 1  # It may be NaN.
