import gc
import os
import pathlib

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ["MPLBACKEND"] = "Agg"
# Tests run a process to a core, on arrays too small to gain from threads.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", TF_NUM_INTRAOP_THREADS="1")
# Compiling is most of a test's time on JAX, and these halve it.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
)
# The workers keep the memory that they free, since asking the system for it again is slow.
os.environ.update(MALLOC_MMAP_THRESHOLD_="1000000000", MALLOC_TRIM_THRESHOLD_="2000000000")

import keras
import numpy as np
import pytest
from hypothesis import settings
from sklearn import datasets

from tf_fractal.lazy import IS_TENSORFLOW, tf

gc.set_threshold(200_000, 20, 20)  # Tracing makes many objects, and few are garbage.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

if IS_TENSORFLOW:  # On the other back ends, `tests/backends` runs without it.
    tf.config.set_logical_device_configuration(
        tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
    )


@pytest.fixture(autouse=True)
def seeded():
    keras.config.set_dtype_policy("float32")
    keras.utils.set_random_seed(0)
    gc.freeze()  # TensorFlow takes tens of seconds to forget earlier tests' traces.


@pytest.fixture(scope="session")
def mirrored():
    from tf_fractal.trainers.training.cluster import mirrored_cpus

    return mirrored_cpus(2)


@pytest.fixture(scope="session")
def digits():
    x, y = datasets.load_digits(return_X_y=True)
    return x.astype("float32") / 16, y.astype("int32")


@pytest.fixture(scope="session")
def real_data():
    if "TF_FRACTAL_DATA" not in os.environ:
        pytest.skip("TF_FRACTAL_DATA does not name a folder with mnist.npz and cifar10_subset.npz")
    return pathlib.Path(os.environ["TF_FRACTAL_DATA"]).resolve()


@pytest.fixture(scope="session")
def digit_arrays():
    """Digits as a data file holds them. 201 leaves a last batch of one at size 50."""
    data = datasets.load_digits()
    images = (data.images * 15).astype("uint8")
    labels = data.target.astype("uint8")
    return {
        "x_train": images[:201],
        "y_train": labels[:201],
        "x_test": images[201:300],
        "y_test": labels[201:300],
    }


@pytest.fixture(scope="session")
def digits_file(digit_arrays, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "digits.npz"
    np.savez(path, **digit_arrays)
    return str(path)


@pytest.fixture(scope="session")
def colour_arrays(digit_arrays):
    tint = np.array([1.0, 0.6, 0.2])
    return {
        name: (array.repeat(2, 1).repeat(2, 2)[..., None] * tint).astype("uint8")
        if name.startswith("x")
        else array
        for name, array in digit_arrays.items()
    }


@pytest.fixture(scope="session")
def colour_file(colour_arrays, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "colour.npz"
    np.savez(path, **colour_arrays)
    return str(path)
