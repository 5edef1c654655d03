"""Data from `.npz` files and from tensorflow-datasets."""

import http.server
import io
import os
import socket
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import filelock
import numpy as np
import pytest

from tests.forks import Fork
from tests.helpers import finish
from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import loading, tfds_source
from tf_fractal.trainers.data.splits import Splits
from tf_fractal.trainers.training.settings import paper_settings


def load(path, model="logistic"):
    return loading.load(paper_settings(model, data_file=str(path)))


def save(tmp_path, arrays, x=lambda a: a, y=lambda a: a, key=lambda k: k):
    """Saves `arrays`, with `x` applied to the images, `y` to the labels and `key` to the keys."""
    changed = {}
    for name, array in arrays.items():
        change = x if name.startswith("x") else y
        changed[key(name)] = change(array)
    np.savez_compressed(tmp_path / "data.npz", **changed)
    return tmp_path / "data.npz"


def assert_same(splits, arrays):
    for name, split in zip(("train", "test"), splits, strict=True):
        assert split.images.dtype == np.uint8
        assert splits.class_names == tuple("0123456789")
        np.testing.assert_array_equal(split.images.squeeze(), arrays[f"x_{name}"])
        np.testing.assert_array_equal(split.labels, arrays[f"y_{name}"])


FORMS = {
    "capital keys": {"key": str.capitalize},
    "keys as train_images": {"key": lambda k: k[2:] + ("_images" if k[0] == "x" else "_labels")},
    "label column": {"y": lambda a: a[:, None]},
    "label row": {"y": lambda a: a[None]},
    "float labels": {"y": lambda a: a.astype("float32")},
    "text labels": {"y": lambda a: a.astype(str)},
    "byte labels": {"y": lambda a: a.astype("S")},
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
def test_every_common_way_of_saving_gives_the_same_data(
    form, digit_arrays, colour_arrays, tmp_path
):
    for model, arrays in [("logistic", digit_arrays), ("resnet", colour_arrays)]:
        assert_same(load(save(tmp_path, arrays, **FORMS[form]), model), arrays)


@pytest.mark.parametrize(
    "values",
    [
        list("abcdefghij"),
        ["007", "1e3", "crème brûlée", "nan"],
        ["2", "10"],
        list(range(1, 11)),
        list(range(1, 4)),
        list(range(20)),
        [-1, 1],
        [0.5, 1.5, 2.25],
        [2**60, 2**60 + 1],
    ],
    ids=str,
)
def test_labels_of_any_kind_become_named_classes(values, digit_arrays, tmp_path):
    splits = load(save(tmp_path, digit_arrays, y=lambda a: np.resize(values[::-1], len(a))))
    assert splits.class_names == tuple(map(str, values))
    for split in splits:
        named = np.array(values)[split.labels]
        np.testing.assert_array_equal(named, np.resize(values[::-1], len(named)))


def test_digits_may_be_text_in_one_split_and_numbers_in_the_other(digit_arrays, tmp_path):
    mixed = {**digit_arrays, "y_test": digit_arrays["y_test"].astype(float).astype(str)}
    assert_same(load(save(tmp_path, mixed)), digit_arrays)


@pytest.mark.parametrize(
    ("shape", "channel_axis"),
    [((28, 20), None), ((28, 20, 1), 3), ((2, 9, 3), 3), ((1, 28, 20), 1), ((3, 28, 20), 1)],
)
def test_images_of_any_shape_get_their_channels_last(shape, channel_axis, tmp_path):
    x = np.random.default_rng(0).integers(0, 256, (2, *shape), "uint8")
    arrays = {"x_train": x, "x_test": x, "y_train": np.arange(2), "y_test": np.arange(2)}
    if channel_axis is None:
        expected = x[..., None]
    else:
        expected = np.moveaxis(x, channel_axis, 3)
    np.testing.assert_array_equal(load(save(tmp_path, arrays)).test.images, expected, strict=True)


def test_a_fourth_channel_is_opacity(colour_arrays, tmp_path):
    def clear_the_top_row(images):
        opacity = np.full_like(images[..., :1], 255)
        opacity[:, 0] = 0
        return np.concatenate([images, opacity], axis=3)

    images = load(save(tmp_path, colour_arrays, x=clear_the_top_row)).train.images
    assert (images[:, 0] == 255).all()
    assert (images[:, 1:] == colour_arrays["x_train"][:, 1:]).all()


def test_real_flat_images_are_read_in_either_layout(real_data, tmp_path):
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
        ({"x": lambda a: a * 1e40}, "finite in float32"),
        ({"x": lambda a: a / 255 if len(a) == 99 else a}, "one scale.*0–255 and 0–1"),
        ({"y": lambda a: np.linspace(0, 1, 201)[: len(a)]}, "201 different numbers for 201"),
        ({"y": lambda a: np.arange(len(a))}, "classes, not measurements"),
        ({"x": lambda a: a[:0]}, "empty"),
        ({"x": lambda a: a[:, :, :7].reshape(len(a), -1)}, "square"),
        ({"x": lambda a: np.stack([a, a], axis=3)}, "1, 3 or 4 channels"),
        ({"y": lambda a: np.where(a == 9, np.nan, a)}, r"y_train\[9\] is nan"),
        ({"y": lambda a: np.where(a == 9, "", "x")}, r"y_train\[9\] is ''"),
        ({"y": lambda a: np.full(len(a), "é".encode("latin-1"))}, "UTF-8"),
        ({"y": lambda a: np.linspace(0, 1, len(a))}, "must have training images"),
        ({"y": lambda a: np.eye(10)[a] * 0.9}, "one-hot"),
        ({"y": lambda a: np.full(len(a), "cat")}, "two classes.*cat"),
        ({"y": lambda a: a.astype(object)}, "pickled"),
    ],
)
def test_a_bad_file_names_its_cause(change, cause, digit_arrays, tmp_path):
    with pytest.raises(UsageError, match=cause):
        load(save(tmp_path, digit_arrays, **change))


def test_a_damaged_file_is_refused_or_still_gives_the_same_data(digit_arrays, tmp_path):
    path = save(tmp_path, digit_arrays)
    content = path.read_bytes()
    for size in range(0, len(content), 397):
        path.write_bytes(content[:size])
        with pytest.raises(UsageError, match="truncated"):
            load(path)
    throughout = range(0, len(content), 61)
    zip_directory = range(len(content) - 260, len(content))
    for index in [*throughout, *zip_directory]:
        damaged = bytearray(content)
        damaged[index] ^= 0x55
        path.write_bytes(damaged)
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


@pytest.fixture
def tfds(closed_proxy, monkeypatch):
    for name, value in closed_proxy.items():
        monkeypatch.setenv(name, value)
    return pytest.importorskip("tensorflow_datasets")


PREPARE_DATASET = """
import sys, numpy as np, tensorflow as tf, tensorflow_datasets as tfds
arrays = np.load(sys.argv[1])
splits = {
    s: tf.data.Dataset.from_tensor_slices(
        {"image": arrays["x_" + s][..., None], "label": arrays["y_" + s].astype("int64")}
    )
    for s in ("train", "test")
}
image = tfds.features.Image(shape=(8, 8, 1))
label = tfds.features.ClassLabel(names=[*"jihgfedcba"])
features = tfds.features.FeaturesDict({"image": image, "label": label})
tfds.dataset_builders.store_as_tfds_dataset(
    "mnist", "3.0.1", features, splits, data_dir=sys.argv[2], disable_shuffling=True
)
"""


@pytest.mark.slow
def test_tensorflow_datasets_gives_what_the_file_gives(
    digits_file, digit_arrays, tmp_path, closed_proxy, tfds
):
    finish(Fork("-c", PREPARE_DATASET, digits_file, tmp_path, **closed_proxy))
    splits = loading.load(paper_settings("logistic", data_dir=str(tmp_path)))
    assert splits.class_names == tuple("jihgfedcba")
    assert splits.fingerprint() == load(digits_file).fingerprint()
    assert_same(Splits(*splits), digit_arrays)


def refuse_to_load(name, data_dir, **_):
    raise OSError(f"nothing in {data_dir}")


def test_a_worker_waits_while_another_prepares_the_dataset(tmp_path, monkeypatch, tfds):
    is_waiting = threading.Event()

    def watch(line, **_):
        if line.startswith("Waiting"):
            is_waiting.set()

    monkeypatch.setattr(tfds, "load", refuse_to_load)
    monkeypatch.setattr(tfds_source, "print", watch, raising=False)
    with ThreadPoolExecutor(1) as pool, filelock.FileLock(tmp_path / ".mnist.lock"):
        job = pool.submit(tfds_source.read, "mnist", str(tmp_path))
        assert is_waiting.wait(20)
        assert not job.done()
    with pytest.raises(UsageError, match="nothing in"):
        job.result()


@pytest.mark.parametrize("root", ["gs://bucket/data", "s3://bucket/data"])
def test_a_remote_directory_goes_to_tensorflow_datasets_as_it_is(root, tmp_path, monkeypatch, tfds):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tfds, "load", refuse_to_load)
    with pytest.raises(UsageError, match=f"nothing in {root}"):
        tfds_source.read("mnist", root)
    assert not os.listdir()


def test_a_failed_download_is_reported_and_is_the_only_kind_of_request(tmp_path, monkeypatch, tfds):
    methods = []

    class Missing(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(404)

        def log_request(self, *_):
            methods.append(self.command)

    with http.server.HTTPServer(("127.0.0.1", 0), Missing) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        address = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setattr(tfds.builder_cls("mnist"), "URL", address)
        try:
            with pytest.raises(UsageError, match=r"404.*--data_file"):
                loading.load(paper_settings("logistic", data_dir=str(tmp_path)))
        finally:
            server.shutdown()
    assert set(methods) == {"GET"}
