"""One pixel scale serves training, the held-out images, `predict` and the saved model."""

import json

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from PIL import Image

from tf_fractal.trainers import UsageError, command
from tf_fractal.trainers.data import arrays, copies, image_files, loading
from tf_fractal.trainers.data.pixels import PixelScale
from tf_fractal.trainers.training import classifier
from tf_fractal.trainers.training.settings import own_settings

QUICK_FLAGS = ["--model=logistic", "--optimizer=adam", "--learning_rate=0.1", "--steps=40"]


def bar_images(count=40, columns=(1, 6)):
    """Returns noisy images in 0–1 with a bright bar, whose column is the label."""
    labels = np.arange(count) % 2
    images = 0.3 * np.random.default_rng(0).random((count, 8, 8))
    images[np.arange(count), :, np.take(columns, labels)] += 0.7
    return images, labels


def write(root, images, labels, suffix):
    """Saves the images in one subfolder of `root` for each label."""
    for number, (image, label) in enumerate(zip(images, labels, strict=True)):
        (root / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(root / str(label) / f"{number}.{suffix}")
    return root


def train(folder, workdir):
    assert (
        command.main(["train", f"--image_dir={folder}", f"--workdir={workdir}", *QUICK_FLAGS]) == 0
    )
    return json.loads((workdir / "result.json").read_text())


def load(folder):
    return loading.load(own_settings(image_dir=str(folder)))


def with_white_at_1(images):
    return images / 255 if images.dtype == np.uint8 else images


def with_hot_pixel(images):
    values = (400 * images).astype("uint16")
    values[::9, 0, 0] = 65535
    return values


def some_above_one(images):
    return (images * np.resize([1.03, 0.97, 0.97], len(images))[:, None, None]).astype("float32")


FORMS = {
    "signed floats": lambda x: (5.1 * x - 2.7).astype("float32"),
    "floats up to 4.5": lambda x: (4.5 * x).astype("float32"),
    "some above 1": some_above_one,
    "hot pixels": with_hot_pixel,
    "a large offset": lambda x: (30_000 + 500 * x).astype("uint16"),
    "a dark 8 bits": lambda x: (12 * x).astype("uint8"),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_of_any_range_fill_0_to_1_and_keep_every_level(form, tmp_path):
    images, labels = bar_images()
    values = FORMS[form](images)
    write(tmp_path / "train", values, labels, "tif")
    write(tmp_path / "test", values[:1], labels[:1], "tif")
    splits = load(tmp_path)
    order = sorted(range(40), key=lambda number: (labels[number], f"{number}.tif"))
    found = splits.train.images[:][:, 1:, :, 0].ravel()  # The first row holds the hot pixels.
    stored = values[order][:, 1:].ravel().astype("float64")
    slope, offset = np.polyfit(stored, found, 1)
    np.testing.assert_allclose(found, slope * stored + offset, atol=1e-5)
    assert abs(found.min()) < 0.05
    assert abs(found.max() - 1) < 0.05
    np.testing.assert_array_equal(splits.test.images[:1], splits.train.images[:1])


def test_predict_and_plain_keras_read_as_training_did(tmp_path, capsys):
    images, labels = bar_images()
    values = FORMS["signed floats"](images)
    values[:, 0, 0] = np.where(np.arange(40) % 9, values[:, 0, 0], -9999)
    result = train(write(tmp_path / "scans", values, labels, "tif"), tmp_path / "run")
    assert result["test_accuracy"] == 1
    _, *rows = (line.split("\t") for line in (tmp_path / "run/held_out.tsv").open())
    paths = [row[0] for row in rows]
    expected = [float(row[3]) for row in rows]
    capsys.readouterr()
    assert command.main(["predict", str(tmp_path / "run"), *paths]) == 0
    printed = [float(line.split("\t")[2]) for line in capsys.readouterr().out.splitlines()]
    np.testing.assert_allclose(printed, expected, atol=2e-4)
    model = keras.models.load_model(tmp_path / "run/model.keras")
    logits = model(np.stack([np.atleast_3d(Image.open(path)) for path in paths]))
    np.testing.assert_allclose(np.max(keras.ops.softmax(logits), 1), expected, atol=2e-4)


def test_one_value_above_1_leaves_both_splits_on_0_to_1(tmp_path):
    images, labels = bar_images()
    images[0, 0, 0] = 1.02
    path = tmp_path / "data.npz"
    np.savez(path, x_train=images[:30], y_train=labels[:30], x_test=images[30:], y_test=labels[30:])
    train_split, test_split = loading.load(own_settings(data_file=str(path)))
    np.testing.assert_allclose(train_split.images[..., 0], images[:30], rtol=1e-6)
    np.testing.assert_allclose(test_split.images[..., 0], images[30:], rtol=1e-6)


def transparent_bars(colours):
    """Returns RGBA images of one plain colour each, whose bar is drawn in the opacity alone."""
    images, labels = bar_images()
    opacity = (255 * images).astype("uint8")
    colour = np.broadcast_to(np.resize(colours, 40)[:, None, None], opacity.shape).astype("uint8")
    return np.stack([colour, colour, colour, opacity], axis=3), labels


@pytest.mark.parametrize(("colours", "background"), [([255], 0), ([0], 255), ([0, 255], 128)])
def test_marks_of_any_colour_show_on_the_background(colours, background, tmp_path):
    images, labels = transparent_bars(colours)
    expected = background + (images[..., :3] - float(background)) * (images[..., 3:] / 255)
    scale = load(write(tmp_path, images, labels, "png")).scale
    found = [image_files.read(tmp_path / f"{n}/{n}.png", 3, (8, 8), scale) for n in (0, 1)]
    np.testing.assert_allclose(found, expected[:2], atol=1)
    from_array = arrays.apply_scale(images, arrays.measure_scale(images), images)
    np.testing.assert_allclose(from_array, expected, atol=0.5)


def test_white_marks_on_transparent_images_are_learnt_and_predicted(tmp_path, capsys):
    folder = write(tmp_path / "icons", *transparent_bars([255]), "png")
    assert train(folder, tmp_path / "run")["test_accuracy"] == 1
    capsys.readouterr()
    assert command.main(["predict", str(tmp_path / "run"), str(folder)]) == 0
    predictions = [line.split("\t")[1] for line in capsys.readouterr().out.splitlines()]
    assert predictions == ["0"] * 20 + ["1"] * 20


@pytest.mark.parametrize("columns", [(1, 6), (3, 4)], ids=["mirror images", "a shift apart"])
def test_by_default_no_augmentation_confuses_the_classes(columns, tmp_path):
    images, labels = bar_images(columns=columns)
    folder = write(tmp_path / "bars", (255 * images).astype("uint8"), labels, "png")
    result = train(folder, tmp_path / "run")
    assert result["test_accuracy"] == 1
    assert result["train_loss"] < 0.05


@pytest.mark.parametrize(("dtype", "top"), [("uint16", 4095), ("float32", 4.5)])
def test_an_image_of_another_depth_and_no_known_scale_is_named(dtype, top, tmp_path):
    images, labels = bar_images()
    write(tmp_path, (255 * images).astype("uint8"), labels, "png")
    Image.fromarray((top * images[0]).astype(dtype)).save(tmp_path / "0/odd.tif")
    with pytest.raises(UsageError, match=r"odd\.tif.*no known scale"):
        load(tmp_path)


def test_images_that_are_all_blank_are_refused(tmp_path):
    write(tmp_path, np.zeros((10, 8, 8), "uint8"), np.arange(10) % 2, "png")
    with pytest.raises(UsageError, match="All 8 are the same"):
        copies.remove(load(tmp_path))


@given(
    unit=st.floats(1e-6, 1e6),
    offset=st.floats(-1e3, 1e3),
    outliers=hnp.arrays("float64", 3, elements=st.floats(-1e30, 1e30)),
)
def test_any_units_fill_the_range_in_order_whatever_the_outliers(unit, offset, outliers):
    clean = bar_images()[0][..., None]
    values = unit * (clean + offset)
    values[:3, 0, 0, 0] = outliers
    found = with_white_at_1(arrays.apply_scale(values, arrays.measure_scale(values), values))
    assert np.abs(found).max() < 17
    assert np.diff(found.ravel()[np.argsort(values.ravel())]).min() >= -1e-6
    assert 0.25 <= np.ptp(found[3:]) < 1.1
    assert np.corrcoef(found[3:].ravel(), clean[3:].ravel())[0, 1] > 1 - 1e-8


@given(
    hnp.arrays(
        "float32",
        hnp.array_shapes(min_dims=3, max_dims=3, max_side=4),
        elements=st.floats(width=32, allow_nan=False, allow_infinity=False),
    )
)
def test_any_finite_images_stay_finite(images):
    images = images[..., None]
    assert np.isfinite(arrays.apply_scale(images, arrays.measure_scale(images), images)).all()


@pytest.mark.parametrize(
    "scale", [PixelScale(), PixelScale(-2.5, 1.5, "float", "grey"), PixelScale(background="black")]
)
def test_the_saved_model_holds_the_scale_and_applies_it(scale, tmp_path):
    network = keras.Sequential([keras.Input((1, 7, 1)), keras.layers.Flatten()])
    classifier.build(network, scale).save(tmp_path / "model.keras")
    model = keras.models.load_model(tmp_path / "model.keras")
    assert classifier.scale_of(model) == scale
    linear = np.array([-1 - (np.e - 1), -1, 0, 0.001, 1, 2, 2 + (np.e**3 - 1)])
    values = (scale.black + linear * (scale.white - scale.black)).astype("float32")
    expected = [-2, -1, 0, 0.001, 1, 2, 5]
    np.testing.assert_allclose(model(values.reshape(1, 1, 7, 1))[0], expected, atol=1e-5)
    np.testing.assert_allclose(scale.levels(values) / 255, expected, atol=1e-5)
