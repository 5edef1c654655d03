"""Reads one picture file as a viewer would show it: upright, and on white where transparent."""

import contextlib
import math
import os
import struct
import threading
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageFile, JpegImagePlugin

from tf_fractal.trainers import UsageError

_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000")
# Pillow cannot read the second row. They are listed so as to be refused, not passed over.
SUFFIXES = frozenset(
    ".jpg .jpeg .jpe .jfif .png .bmp .gif .tif .tiff .webp .pbm .pgm .ppm .pnm .avif .jp2 "  # noqa: SIM905
    ".heic .heif .jxl".split()
)
SIXTEEN_BITS = 2**16 - 1
MOST_PIXELS = 178_000_000  # just within Pillow's own limit
MOST_JPEG_PIXELS = 500_000_000  # A JPEG can be decoded at an eighth of its sides.

_TURNS = {  # by EXIF orientation
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_SIDEWAYS = (5, 6, 7, 8)  # These swap height and width.
_DRAFT_MARGIN = 4
_LARGE_PIXELS, _ONE_LARGE_AT_A_TIME = 30_000_000, threading.RLock()

File = str | os.PathLike[str]


class Header(NamedTuple):
    height: int
    width: int
    is_grey: bool
    brightest: float | None  # Only a deep picture has one: more than 8 bits, and not floats in 0–1.


def header(path: File) -> Header:
    with _opened(path) as file:
        is_grey = file.mode != "P" and Image.getmodebase(file.mode) == "L"
        if (values := _deep_values(path, file)) is not None:
            brightest = None if _is_fractions(values) else _brightest(values)
            return Header(values.shape[0], values.shape[1], is_grey, brightest)
        width, height = file.size
        if file.format == "TIFF":  # Only some versions of Pillow have turned its size already.
            tags = file.getexif()
            width, height = tags[ExifTags.Base.ImageWidth], tags[ExifTags.Base.ImageLength]
        if _orientation(file) in _SIDEWAYS:
            width, height = height, width
        return Header(height, width, is_grey, None)


def note_on_pages(paths: Iterable[File]) -> str | None:
    """Speaks of TIFFs whose second page is no mere thumbnail. Call it on files that open."""
    stacks = []
    for path in (path for path in paths if os.fspath(path).lower().endswith((".tif", ".tiff"))):
        with _opened(path) as file, contextlib.suppress(Exception):  # It may have no such page.
            size = file.size
            file.seek(1)
            stacks += [os.fspath(path)] * (file.size == size)
    if not stacks:
        return None
    return (
        f"Only the first page is read of TIFFs that have several, such as {stacks[0]!r}. If the "
        "pages are a picture's bands, merge them into one RGB page."
    )


def white_for(brightest: float) -> int:
    """Returns the largest value of the fewest bits that hold `brightest`, and at least 255."""
    return 2 ** max(8, math.ceil(brightest).bit_length()) - 1


def read(
    path: File, channels: int = 3, size: tuple[int, int] | None = None, white: int | None = None
) -> NDArray[Any]:
    """Returns pixels in 0–255 with 1 or 3 `channels`, stretched to `size` (height, width).

    `white` is the value that stands for white in a deep picture. With neither that nor `size`,
    such a picture comes as fractions of 65,535, and the saved model applies its own scale.
    """
    with _opened(path) as file:
        if size is not None:  # A large JPEG decodes many times faster at a fraction of its size.
            file.draft(None, (_DRAFT_MARGIN * max(size),) * 2)
        elif file.width * file.height > MOST_PIXELS:
            file.draft(None, (file.width // 4, file.height // 4))
        # At the full range, the high bytes that Pillow keeps of deep colours are right.
        is_enough = white == SIXTEEN_BITS and file.mode[0] not in "IF"
        values = None if is_enough else _deep_values(path, file)
        if values is None:
            image = _upright(file)
        elif _is_fractions(values):
            image = _eight_bit(values, 1)
        elif white is None and size is None and values.shape[2:] in ((), (channels,)):
            fractions = np.atleast_3d(values).astype(np.float32) / SIXTEEN_BITS
            return np.broadcast_to(fractions, (*values.shape[:2], channels)).copy()
        else:
            image = _eight_bit(values, white or white_for(_brightest(values)))
        if image.has_transparency_data:
            background = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(background, image.convert("RGBA"))
        image = image.convert("L" if channels == 1 else "RGB")
        if size is not None:
            image = image.resize(size[::-1], Image.Resampling.BILINEAR)
        return np.atleast_3d(np.asarray(image))


def _orientation(file: ImageFile.ImageFile) -> Any:
    try:
        return file.getexif().get(ExifTags.Base.Orientation)
    except (SyntaxError, struct.error):  # A viewer shows a picture whose tags are damaged.
        return None


def _upright(file: ImageFile.ImageFile) -> Image.Image:
    """Pillow's `exif_transpose` also rewrites the tags, and fails on those of the wrong type."""
    file.load()  # This turns a TIFF, and drops its orientation.
    turn = _TURNS.get(_orientation(file))
    return file if turn is None else file.transpose(turn)


def _deep_values(path: File, file: ImageFile.ImageFile) -> NDArray[Any] | None:
    """Returns the upright values of a picture with more than 8 bits, which Pillow would cut."""
    if file.mode[0] in "IF":
        values = np.asarray(_upright(file))
        if not 0 <= values.min() <= values.max() < math.inf:
            raise ValueError(
                f"its pixels must be finite and at least 0, not {values.min()} to {values.max()}"
            )
        return values
    if file.format not in ("PNG", "TIFF") or not _other_bytes(file):
        return None
    with _opened(path) as again:
        again.tile = _other_bytes(again)
        low = np.asarray(_upright(again))
    return np.asarray(_upright(file)).astype(np.uint16) << 8 | low


def _other_bytes(file: ImageFile.ImageFile) -> list[Any]:
    """Pillow keeps the high byte of a 16-bit colour. Told the wrong order, it keeps the low one."""
    swapped = {"B": "L", "L": "B", "N": "B" if np.little_endian else "L"}
    tiles = []
    for tile in file.tile:
        layout, *rest = [tile.args] if isinstance(tile.args, str) else tile.args or [""]
        if layout[:-1] not in ("RGB;16", "RGBA;16"):
            return []
        tiles.append(tile._replace(args=(layout[:-1] + swapped[layout[-1]], *rest)))
    return tiles


def _is_fractions(values: NDArray[Any]) -> bool:
    return values.dtype.kind == "f" and values.max() <= 1


def _brightest(values: Any) -> float:
    return float(np.atleast_3d(values)[..., :3].max())


def _eight_bit(values: NDArray[Any], white: int) -> Image.Image:
    scale: Any = 255 / white
    if values.shape[2:] == (4,):  # Opacity always spans all 16 bits.
        scale = np.array([scale] * 3 + [255 / SIXTEEN_BITS])
    return Image.fromarray(np.rint(np.minimum(values * scale, 255)).astype(np.uint8))


@contextlib.contextmanager
def _opened(path: File) -> Iterator[ImageFile.ImageFile]:
    name = repr(os.fspath(path))
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # Reading a pipe would never end.
            raise ValueError("it is not a regular file")
        # Given a path, Pillow maps an uncompressed TIFF into memory with its sides swapped.
        with open(path, "rb") as stream, _open(stream) as file, contextlib.ExitStack() as stack:
            pixels = file.width * file.height
            if pixels > (MOST_JPEG_PIXELS if file.format == "JPEG" else MOST_PIXELS):
                raise Image.DecompressionBombError
            if pixels > _LARGE_PIXELS:
                stack.enter_context(_ONE_LARGE_AT_A_TIME)
            yield file
    except UsageError:
        raise
    except Image.DecompressionBombError:
        raise UsageError(
            f"{name} is past the limit of {MOST_JPEG_PIXELS // 10**6} million pixels for a JPEG, "
            f"or {MOST_PIXELS // 10**6} million for another format"
        ) from None
    except Image.UnidentifiedImageError:
        raise UsageError(
            f"{name} is damaged, or in a format that must first be converted to PNG or JPEG"
        ) from None
    # Pillow's decoders report damage with many kinds of exception.
    except Exception as error:
        reason = getattr(error, "strerror", None) or error
        raise UsageError(f"{name} cannot be read ({reason})") from None


def _open(stream: BinaryIO) -> ImageFile.ImageFile:
    Image.init()
    try:
        return Image.open(stream, formats=[name for name in _FORMATS if name in Image.OPEN])
    except Image.DecompressionBombError:
        stream.seek(0)
        with contextlib.suppress(SyntaxError):  # It is no JPEG.
            return JpegImagePlugin.JpegImageFile(stream)
        raise
