"""How well a watched or rescued run ends, against a rival. The margins depend on the seed."""

import keras
import numpy as np
import pytest
from keras import layers
from keras.optimizers import SGD

from tests.backends import test_safety as safety
from tests.helpers import in_batches, train
from tf_fractal import AutoFractal, FractalSchedule, InstabilityMonitor, PreconditionedSGD

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("seed", [1, 3])
def test_units_that_a_brief_blow_up_killed_are_noticed_at_once(real_data, seed):
    def run(rate, *callbacks):
        keras.utils.set_random_seed(seed)
        model = keras.Sequential([layers.Dense(128, "relu"), layers.Dense(10, "softmax")])
        model.compile(SGD(rate), "sparse_categorical_crossentropy")
        train(model, in_batches(x[:4224], y[:4224], 128), *callbacks, epochs=2)
        return model.test_on_batch(x[4224:], y[4224:])

    with np.load(real_data / "mnist.npz") as file:
        x = file["x_test"][:6000].reshape(-1, 784).astype("float32") / 255
        y = file["y_test"][:6000]
    monitor = InstabilityMonitor(on_divergence="recover")
    assert run(FractalSchedule(3.0), monitor) < 1.4 * run(0.1)


def test_in_fits_of_one_batch_autofractal_learns_as_well_as_the_optimizer_alone():
    errors = []
    for callbacks in ([], [AutoFractal()]):
        model = safety.compiled(PreconditionedSGD(), 8)
        for _ in range(20):
            safety.fit(model, *callbacks, size=240)
        errors.append(safety.error(model))
    assert errors[1] < 1.1 * errors[0]
