"""Folders of pictures, as people keep them."""

import shutil
import tracemalloc
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags, Image

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import loading, photos
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.training.settings import paper_settings

# Smooth, so that JPEG and resizing barely change it, and unlike any of its turns and mirrors.
ROWS, COLUMNS = np.mgrid[:12, :20]
PICTURE = np.stack([20 * ROWS, 12 * COLUMNS, np.full_like(ROWS, 90)], axis=2).astype("uint8")
GREY = PICTURE[..., 1]


def put(root, name, pixels=PICTURE, **options):
    (path := root / name).parent.mkdir(parents=True, exist_ok=True)
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(path, **options)
    return path


def fill(root, *folders, count=2):
    """Each picture is flat, with a level that tells its folder and number."""
    for index, folder in enumerate(folders):
        for number in range(count):
            put(root, f"{folder}/{number}.png", np.full((4, 6), 20 * index + number, "uint8"))
    return root


def load(root, **flags):
    return loading.load(paper_settings("resnet", image_dir=str(root), **flags))


def contents(splits, split):
    names = [splits.class_names[label] for label in split.labels]
    return list(zip(names, split.images[:][:, 0, 0, 0].tolist(), strict=True))


def turned(orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    return {"exif": exif, "quality": 98}


@pytest.mark.parametrize(
    ("name", "stored", "options", "tolerance"),
    [
        ("a.PNG", PICTURE, {}, 0),
        ("a.bmp", PICTURE, {}, 0),
        ("a.TIF", PICTURE, {}, 0),
        ("a.webp", PICTURE, {"lossless": True}, 0),
        ("png by another name.jpg", PICTURE, {"format": "PNG"}, 0),
        ("opaque.png", Image.fromarray(PICTURE).convert("RGBA"), {}, 0),
        ("palette.gif", PICTURE, {}, 0),
        ("a.JpEg", PICTURE, {"quality": 98}, 5),
        ("cmyk.jpg", Image.fromarray(PICTURE).convert("CMYK"), {"quality": 98}, 5),
        ("phone on its side.jpg", np.rot90(PICTURE), turned(6), 5),
        ("phone on its other side.jpg", np.rot90(PICTURE, -1), turned(8), 5),
        ("mirrored.png", PICTURE[:, ::-1], turned(2), 0),
        ("large.jpg", PICTURE.repeat(32, 0).repeat(32, 1), {"quality": 98}, 5),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_way_of_saving_gives_the_same_picture(name, stored, options, tolerance, tmp_path):
    path = put(fill(tmp_path, "test/other", count=1), f"train/it/{name}", stored, **options)
    for number in range(2):
        put(tmp_path, f"train/other/{number}.png")
    images = load(tmp_path).train.images[:]
    assert images.shape == (3, 12, 20, 3)
    assert np.abs(images[0] - PICTURE.astype(int)).mean() <= tolerance
    height, width, _ = photos.header(path)
    assert height / width == 12 / 20


def test_what_is_transparent_is_white(tmp_path):
    opacity = np.broadcast_to(np.array([0, 51, 255, 255], "uint8").repeat(5), (12, 20))
    expected = 255 - (255 - PICTURE) * (opacity[..., None] / 255)
    colour = put(tmp_path, "rgba.png", np.dstack([PICTURE, opacity]))
    np.testing.assert_allclose(photos.read(colour), expected, atol=1)
    grey = put(tmp_path, "la.png", np.dstack([GREY, opacity]))
    np.testing.assert_allclose(photos.read(grey, 1)[..., 0], expected[..., 1], atol=1)
    keyed = put(tmp_path, "keyed.png", Image.fromarray(GREY).convert("P"), transparency=0)
    np.testing.assert_array_equal(photos.read(keyed, 1)[..., 0], np.where(GREY, GREY, 255))


def test_deep_grey_pictures_are_scaled_not_clipped(tmp_path):
    put(tmp_path, "a/16 bits.png", GREY.astype("uint16") * 257)
    put(tmp_path, "a/floats.tiff", GREY.astype("float32") / 255)
    put(tmp_path, "b/8 bits.png", GREY)
    for split in load(tmp_path):
        assert split.images.shape[1:] == (12, 20, 1) and (split.images[:][..., 0] == GREY).all()


@pytest.mark.parametrize(("size", "shape"), [(None, (38, 64, 3)), (10, (6, 10, 3))])
def test_pictures_get_the_median_shape_within_a_limit(size, shape, tmp_path):
    for index, scale in enumerate([1, 10, 10, 30]):
        put(tmp_path, f"train/{index % 2}/{index}.png", PICTURE.repeat(scale, 0).repeat(scale, 1))
    assert load(fill(tmp_path, "test/0"), image_size=size).image_shape == shape


def test_names_stay_text_and_stray_files_are_passed_over(tmp_path, capsys):
    decomposed = unicodedata.normalize("NFD", "crème brûlée")
    fill(
        tmp_path, "Train/007", f"Train/{decomposed}", "Train/猫/2024", "TEST/crème brûlée", count=1
    )
    fill(tmp_path, "Train/.ipynb_checkpoints", "__MACOSX/Train/007")
    for name in (".DS_Store", "Train/007/._0.png", "Train/007/Thumbs.db", "Train/007/notes.txt"):
        (tmp_path / name).write_bytes(b"\0\5\26\7")
    (tmp_path / "Train/007/loop").symlink_to(tmp_path / "Train")
    splits = load(tmp_path)
    assert contents(splits, splits.train) == [("007", 0), ("crème brûlée", 20), ("猫", 40)]
    assert contents(splits, splits.test) == [("crème brûlée", 60)]
    assert "Leaving out 1 file(s)" in (output := capsys.readouterr().out) and "notes.txt" in output


@pytest.mark.parametrize(
    ("folders", "classes", "test_levels"),
    [
        (["train/a", "train/b", "val/a"], ("a", "b"), [40]),
        (["train/a", "train/b", "val/a", "test/b"], ("a", "b"), [60]),
        (["test/2", "train/10", "train/2"], ("2", "10"), [0]),
    ],
)
def test_given_splits_are_used(folders, classes, test_levels, tmp_path):
    splits = load(fill(tmp_path, *folders, count=1))
    assert splits.class_names == classes and len(splits.train.labels) == 2
    assert [level for _, level in contents(splits, splits.test)] == test_levels


@pytest.mark.parametrize("folders", [("bus", "train"), ("train/bus", "train/train")])
def test_a_seeded_fifth_of_each_class_is_held_out(folders, tmp_path):
    splits = load(fill(root := tmp_path / "a", *folders, count=10))
    train, test = (contents(splits, split) for split in splits)
    assert [name for name, _ in test] == ["bus", "bus", "train", "train"]
    everything = [(("bus", "train")[level // 20], level) for level in (*range(10), *range(20, 30))]
    assert sorted(train + test) == everything
    moved = shutil.copytree(root, tmp_path / "b")
    assert load(moved).fingerprint() == splits.fingerprint() != load(root, seed=1).fingerprint()


@pytest.mark.parametrize(
    ("folders", "cause"),
    [
        ([], "cannot be listed"),
        (["."], "one subfolder of pictures for each class"),
        (["train", "test"], "train' must have one subfolder"),
        (["train/a", "train/b", "test"], "test' must have one subfolder"),
        (["test/a", "other/a"], "must have one named 'train'"),
        (["train/cat", "train/dog", "test/Cat"], r"have none: \['Cat'\]"),
        (["only"], "at least two classes"),
    ],
)
def test_a_bad_layout_names_its_cause(folders, cause, tmp_path):
    with pytest.raises(UsageError, match=f"--image_dir.*{cause}"):
        load(fill(tmp_path / "pictures", *folders))


@pytest.mark.parametrize("name", ["cut.jpg", "cut.png", "empty.png", "page.jpg", "phone.HEIC"])
def test_a_broken_picture_is_named(name, tmp_path):
    path = fill(tmp_path, "a", "b") / "b" / name
    if name.startswith("cut"):
        noise = np.random.default_rng(0).integers(0, 256, (64, 64), "uint8")
        path.write_bytes(put(tmp_path, path, noise).read_bytes()[:1500])
    else:
        path.write_bytes(b"" if name == "empty.png" else b"<html>Not found</html>")
    with pytest.raises(UsageError, match=f"1 picture.*{name}"):
        load(tmp_path)


def test_memory_does_not_follow_the_folder(tmp_path):
    fill(tmp_path, "a", "b", count=200)
    tracemalloc.start()
    splits = load(tmp_path, image_size=300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(np.prod(split.images.shape) for split in splits) / 3


@given(st.lists(st.integers(0, 8)), st.slices(9))
def test_images_on_disk_index_as_an_array_does(rows, piece):
    array = np.random.default_rng(0).integers(0, 256, (9, 2, 3, 3), "uint8")
    images = DiskImages((2, 3, 3), array)
    for index in (np.array(rows, "int64"), piece):
        np.testing.assert_array_equal(images[index], array[index], strict=True)
