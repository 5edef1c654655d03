"""Opens image files with Pillow, and decodes them upright and at their full depth.

An image's depth is "eight_bit", "deep_integer" or "float". Pillow reads deep grey images as they
are, but cuts 16-bit colours to 8 bits, so those are decoded twice: once for each byte.
"""

import contextlib
import os
import struct
import threading
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageFile, ImageOps, JpegImagePlugin

from tf_fractal.trainers import UsageError

_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000")
_MAX_PIXELS = 178_000_000  # Just within Pillow's own limit.
_MAX_JPEG_PIXELS = 500_000_000  # A JPEG can be decoded at an eighth of its sides.

# To bound memory, only one thread at a time may hold an image of more pixels than this.
_LARGE_IMAGE_PIXELS = 30_000_000
_LARGE_IMAGE_LOCK = threading.RLock()

_SIDEWAYS_ORIENTATIONS = (5, 6, 7, 8)  # These values of the EXIF tag swap height and width.

# Pillow's raw modes end in their byte order: big-endian, little-endian or native.
_DEEP_COLOUR_MODES = ("RGB;16", "RGBA;16")
_OPPOSITE_BYTE_ORDER = {"B": "L", "L": "B", "N": "B" if np.little_endian else "L"}

FilePath = str | os.PathLike[str]


class Header(NamedTuple):
    """What an image file says about itself before it is decoded.

    Attributes:
        height: The height in pixels, once the image is upright.
        width: The width in pixels, once the image is upright.
        is_grey: Whether it has no colour channels.
        depth: A key of `pixels.WHITE_AT_DEPTH`.
    """

    height: int
    width: int
    is_grey: bool
    depth: str


@contextlib.contextmanager
def open_image(path: FilePath) -> Iterator[ImageFile.ImageFile]:
    """Opens an image file without decoding it.

    Raises:
        UsageError: If the file is too large or cannot be read. Any error within the `with` block
            becomes one too, with the file's name, since Pillow finds damage only as it decodes.
    """
    name = repr(os.fspath(path))
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # Reading a pipe would never end.
            raise ValueError("it is not a regular file")
        # Given a path, Pillow maps an uncompressed TIFF into memory with its sides swapped.
        with open(path, "rb") as stream, _open_stream(stream) as image, _memory_guard(image):
            yield image
    except UsageError:
        raise
    except Image.DecompressionBombError:
        raise UsageError(
            f"{name} is past the limit of {_MAX_JPEG_PIXELS // 10**6} million pixels for a JPEG, "
            f"or {_MAX_PIXELS // 10**6} million for another format"
        ) from None
    except Image.UnidentifiedImageError:
        raise UsageError(
            f"{name} is damaged, or in a format that must first be converted to PNG or JPEG"
        ) from None
    except Exception as error:  # Pillow's decoders report damage with many kinds of exception.
        reason = getattr(error, "strerror", None) or error
        raise UsageError(f"{name} cannot be read ({reason})") from None


def read_header(path: FilePath) -> Header:
    """Returns the header of an image file, or raises a `UsageError` that names the file."""
    with open_image(path) as image:
        is_grey = image.mode != "P" and Image.getmodebase(image.mode) == "L"
        depth = depth_of(image)
        width, height = image.size
        if image.format == "TIFF":  # Only some versions of Pillow have turned its size already.
            tags = image.getexif()
            width = tags[ExifTags.Base.ImageWidth]
            height = tags[ExifTags.Base.ImageLength]
        if _orientation(image) in _SIDEWAYS_ORIENTATIONS:
            return Header(height=width, width=height, is_grey=is_grey, depth=depth)
        return Header(height, width, is_grey, depth)


def multi_page_note(paths: Iterable[FilePath]) -> str | None:
    """Returns a warning for the user if any of these readable files is a TIFF of several pages."""
    for path in paths:
        name = os.fspath(path)
        if name.lower().endswith((".tif", ".tiff")) and _has_second_page(path):
            return (
                f"Only the first page is read of TIFFs that have several, such as {name!r}. If "
                "the pages are an image's bands, merge them into one RGB page."
            )
    return None


def depth_of(image: ImageFile.ImageFile) -> str:
    """Returns the depth of an image that is open, but not yet decoded."""
    if image.mode == "F":
        return "float"
    if image.mode.startswith("I"):
        return "deep_integer"
    if image.format in ("PNG", "TIFF") and _low_byte_tiles(image):
        return "deep_integer"
    return "eight_bit"


def decode_upright(image: ImageFile.ImageFile) -> Image.Image:
    """Decodes an open image, and returns it turned as its EXIF orientation says."""
    image.load()  # This turns a TIFF, and drops its orientation.
    if _orientation(image) is None:
        return image
    # `exif_transpose` writes the other tags back, and fails on any that has the wrong type.
    tags = image.getexif()
    for tag in set(tags) - {ExifTags.Base.Orientation}:
        del tags[tag]
    ImageOps.exif_transpose(image, in_place=True)
    return image


def decode_values(path: FilePath, image: ImageFile.ImageFile) -> NDArray[Any]:
    """Returns an image's upright values at their own depth: grey, RGB or RGBA.

    Args:
        path: The image's file, which is opened again if it has 16-bit colours.
        image: That file, open but not yet decoded.
    """
    if depth_of(image) == "eight_bit":
        upright = decode_upright(image)
        mode = "RGBA" if upright.has_transparency_data else "RGB"
        return np.asarray(upright.convert(mode))
    is_deep_grey = image.mode.startswith(("I", "F"))
    if is_deep_grey:
        values = np.asarray(decode_upright(image))
        if not np.isfinite(values).all():
            raise ValueError(f"its pixels must be finite, not {values.min()} to {values.max()}")
        return values
    with open_image(path) as reopened:
        reopened.tile = _low_byte_tiles(reopened)
        low_bytes = np.asarray(decode_upright(reopened))
    high_bytes = np.asarray(decode_upright(image))
    return (high_bytes.astype(np.uint16) << 8) | low_bytes


def _open_stream(stream: BinaryIO) -> ImageFile.ImageFile:
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]
    try:
        return Image.open(stream, formats=formats)
    except Image.DecompressionBombError:
        # A JPEG may pass Pillow's limit, which its own class does not check.
        stream.seek(0)
        with contextlib.suppress(SyntaxError):  # The file is not a JPEG.
            return JpegImagePlugin.JpegImageFile(stream)
        raise


def _memory_guard(image: ImageFile.ImageFile) -> contextlib.AbstractContextManager[Any]:
    """Refuses an image that is too large, and returns the lock to hold if it is merely large."""
    pixel_count = image.width * image.height
    limit = _MAX_JPEG_PIXELS if image.format == "JPEG" else _MAX_PIXELS
    if pixel_count > limit:
        raise Image.DecompressionBombError
    if pixel_count > _LARGE_IMAGE_PIXELS:
        return _LARGE_IMAGE_LOCK
    return contextlib.nullcontext()


def _has_second_page(path: FilePath) -> bool:
    """Returns whether a TIFF has a second page of full size. A thumbnail does not count."""
    with open_image(path) as image:
        first_size = image.size
        try:
            image.seek(1)
        except Exception:  # The page is missing or damaged, and will never be read.
            return False
        return image.size == first_size


def _orientation(image: ImageFile.ImageFile) -> Any:
    """Returns the value of the EXIF orientation tag, or None if there is none."""
    try:
        return image.getexif().get(ExifTags.Base.Orientation)
    except (SyntaxError, struct.error):  # A viewer still shows an image whose tags are damaged.
        return None


def _low_byte_tiles(image: ImageFile.ImageFile) -> list[Any]:
    """Returns decoder tiles that read the low byte of 16-bit colours, or none for other images.

    Pillow keeps only the high byte of such a colour. Told the wrong byte order, it keeps the low.
    """
    tiles = []
    for tile in image.tile:
        if not tile.args:
            return []
        arguments = (tile.args,) if isinstance(tile.args, str) else tile.args
        raw_mode, *other_arguments = arguments
        base_mode = raw_mode[:-1]
        if base_mode not in _DEEP_COLOUR_MODES:
            return []
        swapped_mode = base_mode + _OPPOSITE_BYTE_ORDER[raw_mode[-1]]
        tiles.append(tile._replace(args=(swapped_mode, *other_arguments)))
    return tiles
