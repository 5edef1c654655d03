"""Reads one picture file as a viewer would show it: upright, and on white where transparent."""

import contextlib
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps

from tf_fractal.trainers import UsageError

_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000")
# Pillow cannot read the second row. They are listed so as to be refused, not passed over.
SUFFIXES = frozenset(
    ".jpg .jpeg .jpe .jfif .png .bmp .gif .tif .tiff .webp .pbm .pgm .ppm .pnm .avif .jp2 "  # noqa: SIM905
    ".heic .heif .jxl".split()
)
_SIDEWAYS = (5, 6, 7, 8)  # EXIF orientations that swap height and width
_DRAFT_MARGIN = 4

File = str | os.PathLike[str]


class Header(NamedTuple):
    height: int
    width: int
    is_grey: bool


def header(path: File) -> Header:
    with _opened(path) as image:
        width, height = image.size
        if image.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS:
            width, height = height, width
        return Header(height, width, image.mode != "P" and Image.getmodebase(image.mode) == "L")


def read(path: File, channels: int = 3, size: tuple[int, int] | None = None) -> NDArray[np.uint8]:
    """Returns pixels in 0–255 with 1 or 3 `channels`, stretched to `size` (height, width)."""
    with _opened(path) as file:
        if size is not None:  # A large JPEG decodes many times faster at a fraction of its size.
            file.draft(None, (_DRAFT_MARGIN * max(size),) * 2)
        image = _eight_bit(ImageOps.exif_transpose(file))
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        image = image.convert("L" if channels == 1 else "RGB")
        if size is not None:
            image = image.resize(size[::-1], Image.Resampling.BILINEAR)
        return np.atleast_3d(np.asarray(image))


def _eight_bit(image: Image.Image) -> Image.Image:
    """Pillow's own conversion clips deeper pixels at 255, which leaves most of them white."""
    if image.mode[0] not in "IF":
        return image
    pixels, white = np.asarray(image), 1 if image.mode == "F" else 2**16 - 1
    if not 0 <= pixels.min() <= pixels.max() <= white:
        raise ValueError(f"its pixels must be in 0–{white}, not {pixels.min()} to {pixels.max()}")
    return Image.fromarray(np.rint(pixels * (255 / white)).astype(np.uint8))


@contextlib.contextmanager
def _opened(path: File) -> Iterator[Image.Image]:
    Image.init()
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as image:
            yield image
    except Image.UnidentifiedImageError:
        raise UsageError(
            f"{os.fspath(path)!r} is damaged, or in a format that must first be converted to "
            "PNG or JPEG"
        ) from None
    # Pillow's decoders report damage with many kinds of exception.
    except Exception as error:
        reason = getattr(error, "strerror", None) or error
        raise UsageError(f"{os.fspath(path)!r} cannot be read ({reason})") from None
