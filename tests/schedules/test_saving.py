"""Schedules in saved models and configs."""

import json

import keras
import numpy as np
import pytest

from tests.forks import Fork
from tests.helpers import finish, fit_slope, slope_model
from tf_fractal import CyclicSchedule, FractalSchedule, fractal_steps

SGD = keras.optimizers.SGD

# Resumes each saved run in a new process, and prints how the weight moved.
RESUME = """
import json
import sys

import keras

import tf_fractal
from tests.helpers import Moves, fit_slope, slope_model, weight

folder = sys.argv[1]
moved = {}

def new_model():
    model = slope_model(keras.optimizers.SGD(tf_fractal.FractalSchedule(0.1)))
    model.optimizer.build(model.trainable_weights)
    return model

def resume(name, model, *callbacks, epochs=1):
    moves = Moves()
    fit_slope(model, [0] * 11, *callbacks, moves, epochs=epochs)
    moved[name] = [moves.values[0], weight(model)]

resume("keras", keras.models.load_model(folder + "/plain.keras"))
model = new_model()
model.load_weights(folder + "/plain.weights.h5")
resume("weights", model)
resume("backup", new_model(), keras.callbacks.BackupAndRestore(folder + "/backup"), epochs=2)
for name in ("fractal", "cyclic"):
    moves = Moves()
    fit_slope(keras.models.load_model(f"{folder}/{name}.keras"), [0] * 60, moves)
    moved[name] = moves.values[1::2]
print(json.dumps(moved))
"""


@pytest.mark.exhaustive
def test_a_new_process_goes_on_where_the_old_one_stopped(tmp_path):
    model = slope_model(SGD(FractalSchedule(0.1)))
    backup = keras.callbacks.BackupAndRestore(str(tmp_path / "backup"), delete_checkpoint=False)
    fit_slope(model, [0] * 11, backup)
    model.save(tmp_path / "plain.keras")
    model.save_weights(tmp_path / "plain.weights.h5")
    shared = {"warmup_steps": np.int8(3), "accumulation_steps": 2, "initial_step": np.int64(2)}
    schedules = {
        "fractal": FractalSchedule(
            keras.optimizers.schedules.CosineDecay(0.1, 100),
            min_curvature=np.float32(0.125),
            max_curvature=np.float64(2),
            cycle_length=np.int32(3),
            reverse=np.True_,
            max_cycle_length=10,
            slow_step_every=2,
            **shared,
        ),
        "cyclic": CyclicSchedule(np.float32(0.25), np.array([3, 1, 2]), **shared),
    }
    for name, schedule in schedules.items():
        slope_model(SGD(schedule, gradient_accumulation_steps=2)).save(tmp_path / f"{name}.keras")

    moved = json.loads(finish(Fork("-c", RESUME, tmp_path))[0])

    rates = 0.1 * np.resize(fractal_steps(0.05, 1, 8), 22)
    for name in ("keras", "weights", "backup"):
        assert moved[name] == pytest.approx([rates[3], -rates.sum()], rel=1e-5)
    for name, schedule in schedules.items():
        np.testing.assert_allclose(moved[name], schedule.rates(30), rtol=1e-3)


def test_a_stored_config_keeps_its_meaning():
    stored = {
        "module": "tf_fractal.schedules.fractal",
        "class_name": "FractalSchedule",
        "registered_name": "tf_fractal>FractalSchedule",
        "config": {
            "base_learning_rate": 0.5,
            "min_curvature": 0.1,
            "max_curvature": 2.0,
            "cycle_length": 2,
            "reverse": True,
            "max_cycle_length": 4,
            "slow_step_every": 2,
            "warmup_steps": 2,
            "accumulation_steps": 1,
            "initial_step": 1,
        },
    }
    schedule = keras.optimizers.schedules.deserialize(stored)
    assert schedule.get_config() == stored["config"]
    assert schedule.rates(4) == pytest.approx([0.25, *fractal_steps(0.2, 4, 2)[::-1], 0.25])
