"""Data from folders of images: their layouts, their file formats, and broken files."""

import re
import shutil
import struct
import tracemalloc
import unicodedata
import zlib

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags, Image

from tf_fractal.trainers import UsageError, text
from tf_fractal.trainers.data import copies, decoding, image_files, loading
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.pixels import PixelScale
from tf_fractal.trainers.training.settings import paper_settings
from tf_fractal.trainers.training.step import as_float

# Smooth, so that JPEG and resizing barely change it, and unlike any of its turns and mirrors.
ROWS, COLUMNS = np.mgrid[:12, :20]
IMAGE = np.stack([20 * ROWS, 12 * COLUMNS, np.full_like(ROWS, 90)], axis=2).astype("uint8")
GREY = IMAGE[..., 1]


def save_image(root, name, pixels=IMAGE, **options):
    """Saves an array or a Pillow image under `root`, and returns its path."""
    path = root / name
    path.parent.mkdir(parents=True, exist_ok=True)
    image = pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)
    image.save(path, **options)
    return path


def fill_folders(root, *folders, count=2):
    """Fills folders with plain images, whose level is 20 × the folder's index + their own."""
    for index, folder in enumerate(folders):
        for number in range(count):
            save_image(
                root, f"{folder}/{number}.png", np.full((4, 6), 20 * index + number, "uint8")
            )
    return root


def load(root, **flags):
    return loading.load(paper_settings("resnet", image_dir=str(root), **flags))


def file_values(splits, split):
    """Returns the images in their files' own values."""
    images = split.images[:]
    scale = splits.scale
    if images.dtype == np.uint8:
        return images
    uncompressed = np.where(images > 2, 2 + np.expm1(images - 2), images)
    return np.rint(scale.black + uncompressed * (scale.white - scale.black))


def contents(splits, split):
    """Returns the class name and the first pixel of each example."""
    names = [splits.class_names[label] for label in split.labels]
    return list(zip(names, file_values(splits, split)[:, 0, 0, 0].tolist(), strict=True))


def read(path, channels):
    return image_files.read(path, channels, GREY.shape, PixelScale())


def mistyped(orientation):
    """Returns options for saving EXIF whose resolution is text, as some programs write it."""
    tags = struct.pack("<HHHIIHHI4s", 2, 274, 3, 1, orientation, 282, 2, 3, b"72")
    return {"exif": b"Exif\0\0II*\0\x08\0\0\0" + tags + bytes(4), "quality": 98}


def turned(orientation):
    """Returns options for saving an image with that EXIF orientation."""
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    return {"exif": exif, "quality": 98}


@pytest.mark.parametrize(
    ("name", "stored", "options", "tolerance"),
    [
        ("a.PNG", IMAGE, {}, 0),
        ("a.bmp", IMAGE, {}, 0),
        ("a.TIF", IMAGE, {}, 0),
        ("a.webp", IMAGE, {"lossless": True}, 0),
        ("png by another name.jpg", IMAGE, {"format": "PNG"}, 0),
        ("opaque.png", Image.fromarray(IMAGE).convert("RGBA"), {}, 0),
        ("palette.gif", IMAGE, {}, 0),
        ("a.JpEg", IMAGE, {"quality": 98}, 5),
        ("cmyk.jpg", Image.fromarray(IMAGE).convert("CMYK"), {"quality": 98}, 5),
        ("phone on its side.jpg", np.rot90(IMAGE), turned(6), 5),
        ("phone on its other side.jpg", np.rot90(IMAGE, -1), turned(8), 5),
        ("scanned on its side.tif", np.rot90(IMAGE), {"exif": turned(6)["exif"]}, 0),
        ("mirrored.png", IMAGE[:, ::-1], turned(2), 0),
        ("odd tags.jpg", np.rot90(IMAGE), mistyped(6), 5),
        ("damaged tags.png", IMAGE, {"exif": b"Exif\0\0not tags at all"}, 0),
        ("cut tags.webp", IMAGE, {"exif": b"Exif\0\0II*\0\x08", "lossless": True}, 0),
        ("large.jpg", IMAGE.repeat(32, 0).repeat(32, 1), {"quality": 98}, 5),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_way_of_saving_gives_the_same_image(name, stored, options, tolerance, tmp_path):
    path = save_image(
        fill_folders(tmp_path, "test/other", count=1), f"train/it/{name}", stored, **options
    )
    for number in range(2):
        save_image(tmp_path, f"train/other/{number}.png")
    images = load(tmp_path).train.images[:]
    assert images.shape == (3, 12, 20, 3)
    assert np.abs(images[0] - IMAGE.astype(int)).mean() <= tolerance
    height, width, *_ = decoding.read_header(path)
    assert height / width == 12 / 20


def test_transparent_parts_are_laid_on_white(tmp_path):
    opacity = np.broadcast_to(np.array([0, 51, 255, 255], "uint8").repeat(5), (12, 20))
    expected = 255 - (255 - IMAGE) * (opacity[..., None] / 255)
    colour = save_image(tmp_path, "rgba.png", np.dstack([IMAGE, opacity]))
    np.testing.assert_allclose(read(colour, 3), expected, atol=1)
    grey = save_image(tmp_path, "la.png", np.dstack([GREY, opacity]))
    np.testing.assert_allclose(read(grey, 1)[..., 0], expected[..., 1], atol=1)
    keyed = save_image(tmp_path, "keyed.png", Image.fromarray(GREY).convert("P"), transparency=0)
    np.testing.assert_array_equal(read(keyed, 1)[..., 0], np.where(GREY, GREY, 255))


def test_deep_grey_images_are_scaled_not_clipped(tmp_path):
    save_image(tmp_path, "a/16 bits.png", GREY.astype("uint16") * 257)
    save_image(tmp_path, "a/floats.tiff", GREY.astype("float32") / 255)
    save_image(tmp_path, "b/8 bits.png", GREY)
    for split in load(tmp_path):
        assert split.images.shape[1:] == (12, 20, 1)
        assert np.abs(255 * as_float(tf.constant(split.images[:]))[..., 0] - GREY).max() < 1e-3


@pytest.mark.parametrize(("size", "shape"), [(None, (38, 64, 3)), (10, (6, 10, 3))])
def test_images_get_the_median_shape_within_a_limit(size, shape, tmp_path):
    for index, scale in enumerate([1, 10, 10, 30]):
        save_image(
            tmp_path, f"train/{index % 2}/{index}.png", IMAGE.repeat(scale, 0).repeat(scale, 1)
        )
    assert load(fill_folders(tmp_path, "test/0"), image_size=size).image_shape == shape


def test_names_stay_text_and_stray_files_are_skipped(tmp_path, capsys):
    decomposed = unicodedata.normalize("NFD", "crème brûlée")
    fill_folders(
        tmp_path, "Train/007", f"Train/{decomposed}", "Train/猫/2024", "TEST/crème brûlée", count=1
    )
    fill_folders(tmp_path, "Train/.ipynb_checkpoints", "__MACOSX/Train/007")
    for name in (".DS_Store", "Train/007/._0.png", "Train/007/Thumbs.db", "Train/007/notes.txt"):
        (tmp_path / name).write_bytes(b"\0\5\26\7")
    (tmp_path / "Train/007/loop").symlink_to(tmp_path / "Train")
    splits = load(tmp_path)
    assert contents(splits, splits.train) == [("007", 0), ("crème brûlée", 20), ("猫", 40)]
    assert contents(splits, splits.test) == [("crème brûlée", 60)]
    output = capsys.readouterr().out
    assert "Leaving out 1 file(s)" in output
    assert "notes.txt" in output


@pytest.mark.parametrize(
    ("folders", "classes", "test_levels"),
    [
        (["train/a", "train/b", "val/a"], ("a", "b"), [40]),
        (["train/a", "train/b", "val/a", "test/b"], ("a", "b"), [60]),
        (["test/2", "train/10", "train/2"], ("2", "10"), [0]),
    ],
)
def test_given_splits_are_used(folders, classes, test_levels, tmp_path):
    splits = load(fill_folders(tmp_path, *folders, count=1))
    assert splits.class_names == classes
    assert len(splits.train.labels) == 2
    assert [level for _, level in contents(splits, splits.test)] == test_levels


@pytest.mark.parametrize(
    ("training", "held_out"),
    [
        ("training_set/{}", "test_set/{}"),
        ("train/{}", "eval/{}"),
        ("seg_train/seg_train/{}", "seg_test/seg_test/{}"),
        ("archive/TrainImages/{}", "archive/val2017/{}"),
        ("train/images/{}", "test/images/{}"),
        ("train/{}", "Prüfung/{}"),
        ("lernen/{}", "Testing/{}"),
        ("{}/train", "{}/test"),
    ],
)
def test_splits_are_known_by_any_usual_name_or_place(training, held_out, tmp_path):
    folders = [split.format(name) for split in (training, held_out) for name in ("cat", "dog")]
    splits = load(fill_folders(tmp_path, *folders, count=1))
    assert contents(splits, splits.train) == [("cat", 0), ("dog", 20)]
    assert contents(splits, splits.test) == [("cat", 40), ("dog", 60)]


@pytest.mark.parametrize(
    "folders",
    [
        ["cat/images", "dog/images"],
        ["bus stop/day", "train station/night"],
        ["blood test", "urine test"],
        ["bullet train", "test tube", "zebra"],
        ["a/2023", "a/2024", "b/2023", "b/2024", "c", "d", "e"],
    ],
)
def test_classes_are_not_taken_for_splits(folders, tmp_path):
    names = tuple(sorted({folder.split("/")[0] for folder in folders}))
    assert load(fill_folders(tmp_path, *folders)).class_names == names


@pytest.mark.parametrize("unlabelled", ["test", "test/unknown", "test/test"])
def test_unlabelled_test_images_give_way_to_the_validation_folder(unlabelled, tmp_path, capsys):
    splits = load(
        fill_folders(tmp_path, "train/a", "train/b", "val/a", "val/b", unlabelled, count=1)
    )
    assert contents(splits, splits.test) == [("a", 40), ("b", 60)]
    assert splits.validation is None
    output = capsys.readouterr().out
    assert f"Held out: {str(tmp_path / 'val')!r}" in output
    assert "Not using 'test'" in output


@pytest.mark.parametrize(
    ("folders", "note"),
    [
        (["training_set/a", "training_set/b", "single_prediction"], "Not using 'single_pred"),
        (["a", "b", "unpacked again/a", "unpacked again/b"], "Not using 'unpacked again'"),
    ],
)
def test_a_folder_beside_the_classes_does_not_become_one(folders, note, tmp_path, capsys):
    splits = load(fill_folders(tmp_path, *folders))
    assert [name for name, _ in contents(splits, splits.train)] == ["a", "b"]
    assert note in capsys.readouterr().out


@pytest.mark.parametrize(
    ("folders", "note"),
    [
        (["cat", "dog"], None),
        (["cat", "dog", "test"], "Taking 'test' for a class"),
        (["pets/cat", "pets/dog", "logos"], "Taking each of ['pets'] for one class"),
    ],
)
def test_a_doubtful_class_is_named(folders, note, tmp_path, capsys):
    load(fill_folders(tmp_path, *folders))
    output = capsys.readouterr().out
    if note is None:
        assert "Taking" not in output
        assert "copies" not in output
    else:
        assert note in output


def test_held_out_copies_of_training_images_are_left_out(tmp_path, capsys):
    fill_folders(tmp_path, "train/a", "train/b", "test/a", "val/b")
    for copy in ("test/a/0 again.bmp", "val/b/again.bmp"):
        Image.open(tmp_path / "train/a/1.png").save(tmp_path / copy)
    splits = copies.remove(load(tmp_path))
    assert re.search(r"1 held-out image.*again\.bmp.*copies", capsys.readouterr().out)
    assert contents(splits, splits.test) == [("a", 40), ("a", 41)]
    assert [file.name for file in splits.test_files] == ["0.png", "1.png"]
    assert contents(splits, splits.validation) == [("b", 60), ("b", 61)]


@pytest.mark.parametrize("split", ["", "train/"])
def test_a_class_that_a_dot_hides_is_named(split, tmp_path, capsys):
    fill_folders(
        tmp_path, f"{split}9 mm", f"{split}12 gauge", f"{split}.22 calibre", f"{split}.git/x"
    )
    shutil.rmtree(tmp_path / f"{split}.git/x")
    load(tmp_path)
    output = capsys.readouterr().out
    assert re.search(r"hidden folder.*\.22 calibre", output)
    assert ".git" not in output


def test_beside_a_test_folder_val_chooses_the_epoch(tmp_path):
    splits = load(fill_folders(tmp_path, "train/a", "train/b", "val/b", "test/a", count=1))
    assert contents(splits, splits.validation) == [("b", 40)]


@pytest.mark.parametrize(
    ("folders", "place"),
    [
        (["a", "b"], "."),
        (["train/a", "train/b"], "."),
        (["train/a", "train/b"], "train"),
        (["train/a", "train/b", "val/a"], "val"),
        (["a/train", "a/test", "b/train"], "."),
    ],
)
def test_a_folder_with_no_images_is_named(folders, place, tmp_path, capsys):
    root = fill_folders(tmp_path, *folders) / place
    for name in ("hamster", "newt"):
        (root / name).mkdir()
    (root / "newt" / "list.txt").touch()
    assert load(tmp_path).class_names == ("a", "b")
    assert re.search("no images: .*hamster.*newt", capsys.readouterr().out)


@pytest.mark.parametrize("folders", [("bus", "train"), ("train/bus", "train/train")])
def test_a_seeded_fifth_of_each_class_is_held_out(folders, tmp_path):
    root = fill_folders(tmp_path / "a", *folders, count=10)
    splits = load(root)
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
        (["."], "one subfolder of images for each class"),
        (["train", "test"], "train' must have one subfolder"),
        (["test/a", "other/a"], "must have one named 'train'"),
        (["2023/a", "2023/b", "2024/a", "2024/b"], r"\['2023', '2024'\].*roles are unclear"),
        (["train 1/a", "train 1/b", "train 2/a", "train 2/b"], "roles are unclear"),
        (["training_set", "test_set"], "training_set' must have one subfolder"),
        (["train", "test", "samples"], "train' must have one subfolder"),
        (["a", "b", "test_set/a", "test_set/b"], "must have one named 'train'"),
        (["data/train/a", "data/test/a", "test_images"], "data' holds splits of its own"),
        (["1/train/a", "1/val/a", "2/train/a", "2/val/a"], "give one of them as --image_dir"),
        (["train/cat", "train/dog", "test/Cat"], r"have none: \['Cat'\]"),
        (["only"], "at least two classes"),
    ],
)
def test_a_bad_layout_names_its_cause(folders, cause, tmp_path):
    with pytest.raises(UsageError, match=f"--image_dir.*{cause}"):
        load(fill_folders(tmp_path / "images", *folders))


@pytest.mark.parametrize("name", ["cut.jpg", "cut.png", "empty.png", "page.jpg", "phone.HEIC"])
def test_a_broken_image_is_named(name, tmp_path):
    path = fill_folders(tmp_path, "a", "b") / "b" / name
    if name.startswith("cut"):
        noise = np.random.default_rng(0).integers(0, 256, (64, 64), "uint8")
        path.write_bytes(save_image(tmp_path, path, noise).read_bytes()[:1500])
    else:
        path.write_bytes(b"" if name == "empty.png" else b"<html>Not found</html>")
    with pytest.raises(UsageError, match=f"1 image.*{name}"):
        load(tmp_path)


def test_broken_images_of_every_kind_and_split_are_named_at_once(tmp_path):
    fill_folders(tmp_path, "train/a", "train/b", "test/a")
    (tmp_path / "train/a/empty.png").touch()
    noise = np.random.default_rng(0).integers(0, 256, (64, 64), "uint8")
    for path in (
        save_image(tmp_path, name, noise) for name in ("train/b/cut.jpg", "test/a/short.jpg")
    ):
        path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(UsageError, match=r"3 image.*empty\.png.*cut\.jpg.*short\.jpg"):
        load(tmp_path)


@pytest.mark.parametrize("white", [255, 1023, 4095, 65535])
@pytest.mark.parametrize(
    ("suffix", "dtype"), [("png", "uint16"), ("tif", "uint16"), ("tif", "int32"), ("tif", "f4")]
)
def test_deep_images_share_the_range_that_they_use(white, suffix, dtype, tmp_path):
    bright, dark = (np.rint(pixels * (white / 255)) for pixels in (GREY, GREY / 8))
    for name, pixels in [("train/bright", bright), ("train/dark", dark), ("test/dark", bright)]:
        save_image(tmp_path, f"{name}/0.{suffix}", pixels.astype(dtype))
    splits = load(tmp_path)
    assert 0.8 * white < splits.scale.white <= white
    np.testing.assert_array_equal(file_values(splits, splits.train)[..., 0], [bright, dark])
    np.testing.assert_array_equal(file_values(splits, splits.test)[..., 0], [bright])


def save_deep_colour(path, values):
    """Saves 16-bit colours, which Pillow cannot write. A `.tiff` is compressed, a `.tif` is not."""
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".png":
        path.write_bytes(tf.io.encode_png(values).numpy())
        return
    data = values.astype("<u2").tobytes()
    compression = 1  # None.
    if path.suffix == ".tiff":
        data = zlib.compress(data)
        compression = 8  # Deflate.
    height, width, _ = values.shape
    tags = {
        ExifTags.Base.ImageWidth: width,
        ExifTags.Base.ImageLength: height,
        ExifTags.Base.BitsPerSample: 16,
        ExifTags.Base.Compression: compression,
        ExifTags.Base.PhotometricInterpretation: 2,  # RGB.
        ExifTags.Base.StripOffsets: 8,
        ExifTags.Base.SamplesPerPixel: 3,
        ExifTags.Base.StripByteCounts: len(data),
    }
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    start = struct.pack("<2sHI", b"II", 42, 8 + len(data))
    path.write_bytes(start + data + struct.pack("<H", len(tags)) + entries + bytes(4))


@pytest.mark.parametrize("suffix", ["png", "tif", "tiff"])
@pytest.mark.parametrize("white", [255, 4095, 65535])
def test_deep_colours_too_are_read_over_their_range(suffix, white, tmp_path):
    deep = np.rint(IMAGE * (white / 255)).astype("uint16")
    for name in ("a/0", "a/1", "b/0"):
        save_deep_colour(tmp_path / f"{name}.{suffix}", deep)
    splits = load(tmp_path)
    assert 0.8 * white < splits.scale.white <= white
    np.testing.assert_array_equal(file_values(splits, splits.test), [deep])


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_a_tiff_is_upright_in_every_orientation(orientation, compression, tmp_path):
    stored = [
        *(GREY, GREY[:, ::-1], GREY[::-1, ::-1], GREY[::-1]),
        *(GREY.T, np.rot90(GREY), GREY[::-1, ::-1].T, np.rot90(GREY, -1)),
    ][orientation - 1]
    for pixels in (stored, stored.astype("uint16") * 257):
        options = {"exif": turned(orientation)["exif"], "compression": compression}
        path = save_image(tmp_path, "scan.tif", np.ascontiguousarray(pixels), **options)
        assert decoding.read_header(path)[:2] == GREY.shape
        np.testing.assert_array_equal(read(path, 1)[..., 0], GREY)


def test_a_phones_largest_jpeg_is_read_at_a_reduced_size(tmp_path):
    huge = Image.fromarray(GREY).resize((16320, 12240), Image.Resampling.NEAREST)
    path = save_image(fill_folders(tmp_path, "train/b", "test/b"), "train/a/huge.jpg", huge)
    assert load(tmp_path).train.images.shape == (3, 4, 6, 1)
    assert np.abs(read(path, 1)[..., 0] - GREY.astype(int)).max() < 4


@pytest.mark.parametrize("name", ["vast.jpg", "vast.bmp"])
def test_an_image_past_the_limit_is_refused_by_its_header(name, tmp_path):
    path = save_image(fill_folders(tmp_path, "a", "b"), f"b/{name}")
    content = bytearray(path.read_bytes())
    if name.endswith("jpg"):
        struct.pack_into(">HH", content, content.index(b"\xff\xc0") + 5, 30000, 30000)
    else:
        struct.pack_into("<II", content, 18, 15000, 15000)
    path.write_bytes(content)
    with pytest.raises(UsageError, match=f"{name}' is past the limit of 500 million"):
        load(tmp_path)


def test_loading_a_folder_holds_few_of_its_images_in_memory(tmp_path):
    fill_folders(tmp_path, "a", "b", count=200)
    tracemalloc.start()
    splits = load(tmp_path, image_size=300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(np.prod(s.images.shape) * s.images.dtype.itemsize for s in splits) / 3


@given(st.lists(st.integers(0, 8)), st.slices(9))
def test_images_on_disk_index_as_an_array_does(indices, window):
    array = np.random.default_rng(0).integers(0, 256, (9, 2, 3, 3), "uint8")
    images = DiskImages((2, 3, 3), array)
    for index in (np.array(indices, "int64"), window):
        np.testing.assert_array_equal(images[index], array[index], strict=True)


@pytest.mark.parametrize(("later_size", "is_noted"), [((8, 8), True), ((2, 2), False)])
def test_a_tiff_with_a_band_on_each_page_gets_a_note(later_size, is_noted, tmp_path, capsys):
    """A thumbnail on the second page is no band."""
    fill_folders(tmp_path, "a", "b", count=5)
    pages = [Image.new("L", later_size, level) for level in (100, 200)]
    Image.new("L", (8, 8)).save(tmp_path / "a" / "x.tif", save_all=True, append_images=pages)
    load(tmp_path)
    assert bool(re.search(r"Only the first page.*x\.tif", capsys.readouterr().out)) == is_noted


@pytest.mark.parametrize(
    "name", ["[red]apple", "[/]", ":cat:", "back\\[slash]", "long " * 60 + "name"]
)
def test_the_table_prints_any_name_unchanged_on_one_line(name, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "20")
    text.print_table(["class", name], [name], [[name]])
    header, row = capsys.readouterr().out.splitlines()
    assert header.split() == ["class", *name.split()]
    assert row == f"  {name:5}  {name}"


def test_the_table_aligns_wide_letters_and_escapes_control_characters(capsys):
    text.print_table(["class", "count"], ["猫", "a\tb"], [[7], [1000]])
    lines = capsys.readouterr().out.splitlines()
    assert lines == ["  class  count", "  猫         7", r"  a\tb    1000"]
