import io
import pathlib
import socket
import zipfile

import numpy as np
import pytest

from examples import UsageError
from examples.data import loading
from examples.training.settings import paper_settings
from tests.helpers import finish, start_python


def load(path, model="logistic"):
    return loading.load(paper_settings(model, data_file=str(path)))


def save(tmp_path, arrays, x=lambda a: a, y=lambda a: a, key=lambda k: k):
    changed = {key(k): (x if k[0] == "x" else y)(array) for k, array in arrays.items()}
    np.savez_compressed(tmp_path / "data.npz", **changed)
    return tmp_path / "data.npz"


def assert_same(splits, arrays):
    for name, split in splits._asdict().items():
        assert split.images.dtype == np.uint8
        np.testing.assert_array_equal(split.images.squeeze(), arrays[f"x_{name}"])
        np.testing.assert_array_equal(split.labels, arrays[f"y_{name}"])


FORMS = {
    "capital keys": {"key": str.capitalize},
    "keys as train_images": {"key": lambda k: k[2:] + ("_images" if k[0] == "x" else "_labels")},
    "label column": {"y": lambda a: a[:, None]},
    "label row": {"y": lambda a: a[None]},
    "float labels": {"y": lambda a: a.astype("float32")},
    "text labels": {"y": lambda a: a.astype(str)},
    "one-hot": {"y": lambda a: np.eye(10)[a]},
    "boolean one-hot": {"y": lambda a: np.eye(10, dtype=bool)[a]},
    "big-endian int64": {"x": lambda a: a.astype(">i8")},
    "float 0-255": {"x": lambda a: a.astype("float32")},
    "float64 0-1": {"x": lambda a: a / 255},
    "float16 0-1": {"x": lambda a: (a / 255).astype("float16")},
    "float32 0-1, widened": {
        "x": lambda a: (a.astype("float32") * np.float32(1 / 255)).astype("float64")
    },
    "flat": {"x": lambda a: a.reshape(len(a), -1)},
    "Fortran order": {"x": np.asfortranarray},
    "channels first": {"x": lambda a: a[:, None] if a.ndim == 3 else np.moveaxis(a, 3, 1)},
    "flat planes": {
        "x": lambda a: np.moveaxis(a.reshape(*a.shape[:3], -1), 3, 1).reshape(len(a), -1)
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(form, digit_arrays, colour_arrays, tmp_path):
    for model, arrays in [("logistic", digit_arrays), ("resnet", colour_arrays)]:
        assert_same(load(save(tmp_path, arrays, **FORMS[form]), model), arrays)


def test_real_flat_photographs_are_read_in_either_layout(real_data, tmp_path):
    with np.load(real_data / "cifar10_subset.npz") as file:
        arrays = {name: file[name][:100].squeeze() for name in file}
    for form in ("flat", "flat planes"):
        assert_same(load(save(tmp_path, arrays, **FORMS[form]), "resnet"), arrays)


def test_pixels_between_levels_are_not_rounded(digit_arrays, tmp_path):
    splits = load(save(tmp_path, digit_arrays, x=lambda a: a / 240))
    np.testing.assert_allclose(
        splits.train.images[..., 0], digit_arrays["x_train"] / 240, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"key": lambda k: k.replace("y_test", "other")}, "y_test is missing"),
        ({"y": lambda a: a[:-1]}, "201 images and 200 labels"),
        ({"x": lambda a: np.where(a == 240, np.nan, a)}, "NaN"),
        ({"x": lambda a: a / 128 - 1}, "0–255 or 0–1"),
        ({"x": lambda a: a[:0]}, "empty"),
        ({"x": lambda a: a[:, :, :7]}, "square"),
        ({"y": lambda a: a + 1}, r"out of range.*y_train\[9\] is 10"),
        ({"y": lambda a: a / 2}, "whole numbers"),
        ({"y": lambda a: np.eye(10)[a] * 0.9}, "one-hot"),
        ({"y": lambda a: np.full(len(a), "cat")}, "cat"),
        ({"y": lambda a: a.astype(object)}, "pickled"),
    ],
)
def test_a_bad_file_names_its_cause(change, cause, digit_arrays, tmp_path):
    with pytest.raises(UsageError, match=cause):
        load(save(tmp_path, digit_arrays, **change))


def test_damage_anywhere_is_named_or_harmless(digit_arrays, tmp_path):
    path = save(tmp_path, digit_arrays)
    content = path.read_bytes()
    for size in range(0, len(content), 397):
        path.write_bytes(content[:size])
        with pytest.raises(UsageError, match="truncated"):
            load(path)
    for index in [*range(0, len(content), 61), *range(len(content) - 260, len(content))]:
        path.write_bytes(content[:index] + bytes([content[index] ^ 0x55]) + content[index + 1 :])
        try:
            splits = load(path)
        except UsageError:
            continue
        assert_same(splits, digit_arrays)


def test_a_huge_header_is_refused_unread(digit_arrays, tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": (10**9, 28, 28)}
    )
    path = save(tmp_path, {k: v for k, v in digit_arrays.items() if k != "x_train"})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("x_train.npy", header.getvalue())
    with pytest.raises(UsageError, match="size limit of 2 GiB"):
        load(path)


@pytest.fixture
def closed_proxy():
    """Sends every download to a loopback port on which nothing listens."""
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{unused.getsockname()[1]}"
        names = ("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY")
        yield {**dict.fromkeys(names, address), "no_proxy": "", "NO_PROXY": ""}


PREPARE = """
import sys, numpy as np, tensorflow as tf, tensorflow_datasets as tfds
arrays = np.load(sys.argv[1])
splits = {
    s: tf.data.Dataset.from_tensor_slices(
        {"image": arrays["x_" + s][..., None], "label": arrays["y_" + s].astype("int64")}
    )
    for s in ("train", "test")
}
image, label = tfds.features.Image(shape=(8, 8, 1)), tfds.features.ClassLabel(num_classes=10)
features = tfds.features.FeaturesDict({"image": image, "label": label})
tfds.core.utils.gcs_utils._is_gcs_disabled = True  # TFDS has no public switch for its bucket.
tfds.dataset_builders.store_as_tfds_dataset(
    "mnist", "3.0.1", features, splits, data_dir=sys.argv[2], disable_shuffling=True
)
"""


def test_tensorflow_datasets_gives_what_the_file_gives(
    digits_file, digit_arrays, tmp_path, closed_proxy
):
    pytest.importorskip("tensorflow_datasets")
    finish(start_python("-c", PREPARE, digits_file, tmp_path, **closed_proxy))
    assert_same(loading.load(paper_settings("logistic", data_dir=str(tmp_path))), digit_arrays)


def test_a_failed_download_names_the_data_file_flag(tmp_path, closed_proxy):
    script = pathlib.Path("examples/train_mnist.py")
    process = start_python(
        script, f"--data_dir={tmp_path}", f"--workdir={tmp_path}/run", **closed_proxy
    )
    _, errors = finish(process, status=1)
    assert "--data_file" in errors and "Traceback" not in errors
