"""Reads one image file: upright, on a run's pixel scale, and on its background."""

import contextlib
import os
import struct
import threading
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageFile, JpegImagePlugin

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import pixels
from tf_fractal.trainers.data.pixels import EIGHT_BITS, SIXTEEN_BITS, PixelScale

_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000")
# Pillow cannot read the second row. They are listed so as to be refused, not passed over.
SUFFIXES = frozenset(
    ".jpg .jpeg .jpe .jfif .png .bmp .gif .tif .tiff .webp .pbm .pgm .ppm .pnm .avif .jp2 "  # noqa: SIM905
    ".heic .heif .jxl".split()
)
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
_TWELVE_BITS = 2**12 - 1
_LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)  # Pillow's weights for grey
_LARGE_PIXELS, _ONE_LARGE_AT_A_TIME = 30_000_000, threading.RLock()

File = str | os.PathLike[str]


class Header(NamedTuple):
    height: int
    width: int
    is_grey: bool
    depth: str  # a key of `pixels.WHITE_AT_DEPTH`


def header(path: File) -> Header:
    with _opened(path) as file:
        is_grey = file.mode != "P" and Image.getmodebase(file.mode) == "L"
        depth = _depth(file)
        width, height = file.size
        if file.format == "TIFF":  # Only some versions of Pillow have turned its size already.
            tags = file.getexif()
            width, height = tags[ExifTags.Base.ImageWidth], tags[ExifTags.Base.ImageLength]
        if _orientation(file) in _SIDEWAYS:
            width, height = height, width
        return Header(height, width, is_grey, depth)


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


def sample(path: File, size: tuple[int, int]) -> NDArray[np.float64]:
    """Returns the `pixels.sampled_pixels` of an image that will be read at `size`."""
    with _opened(path) as file:
        _decode_smaller(file, size)
        values = _values(path, file)
        return pixels.sampled_pixels(values, pixels.WHITE_AT_DEPTH[pixels.depth_of(values.dtype)])


def read(path: File, channels: int, size: tuple[int, int], scale: PixelScale) -> NDArray[Any]:
    """Returns an image with 1 or 3 `channels`, stretched to `size` (height, width).

    It is uint8 if `scale.is_eight_bit`, and otherwise float32 with white at 1.
    """
    with _opened(path) as file:
        _decode_smaller(file, size)
        if not scale.is_eight_bit:
            return _fitted_floats(_values(path, file), channels, size, scale)
        if _depth(file) == "eight_bit":
            image = _upright(file)
        else:
            image = _rounded(_values(path, file), scale)
        if image.has_transparency_data:
            background = Image.new("RGBA", image.size, (scale.background_level,) * 3)
            image = Image.alpha_composite(background, image.convert("RGBA"))
        image = image.convert("L" if channels == 1 else "RGB")
        return np.atleast_3d(np.asarray(image.resize(size[::-1], Image.Resampling.BILINEAR)))


def _decode_smaller(file: ImageFile.ImageFile, size: tuple[int, int]) -> None:
    """Lets a large JPEG decode at a fraction of its size, which is many times faster."""
    side = _DRAFT_MARGIN * max(size)
    file.draft(None, (side, side))


def _fitted_floats(
    values: NDArray[Any], channels: int, size: tuple[int, int], scale: PixelScale
) -> NDArray[np.float32]:
    values = np.atleast_3d(values)
    colours = values[..., :3]
    levels = _scale_at_depth(colours, scale).levels(colours)
    if values.shape[2] == 4:
        opacity = values[..., 3:] / np.float32(np.iinfo(values.dtype).max)
        levels = scale.on_background(levels, opacity)
    if levels.shape[2] > channels:
        levels = levels @ _LUMA
    bands = [
        np.asarray(Image.fromarray(band).resize(size[::-1], Image.Resampling.BILINEAR))
        for band in np.moveaxis(levels, 2, 0)
    ]
    return np.broadcast_to(np.dstack(bands), (*size, channels)) / np.float32(EIGHT_BITS)


def _rounded(values: NDArray[Any], scale: PixelScale) -> Image.Image:
    """Returns a deep image at 8 bits, for a run that holds its images so."""
    if scale.deep_white is None:
        white = _scale_at_depth(np.atleast_3d(values)[..., :3], scale).white
    elif values.dtype.kind == "f" and values.max() <= 1:
        white = 1
    elif scale.deep_white == SIXTEEN_BITS and values.ndim == 3:
        return Image.fromarray((values >> 8).astype(np.uint8))
    else:
        white = scale.deep_white
    factor: Any = EIGHT_BITS / white
    if values.shape[2:] == (4,):  # Opacity always spans all 16 bits.
        factor = np.array([factor] * 3 + [EIGHT_BITS / SIXTEEN_BITS])
    return Image.fromarray(np.rint(np.clip(values * factor, 0, EIGHT_BITS)).astype(np.uint8))


def _scale_at_depth(colours: NDArray[Any], scale: PixelScale) -> PixelScale:
    """Returns `scale`, or for an image of another depth than it was measured on, a viewer's."""
    depth = pixels.depth_of(colours.dtype)
    if depth == scale.depth:
        return scale
    white = pixels.WHITE_AT_DEPTH[depth]
    low = float(colours.min())
    high = float(colours.max())
    shows_black = depth == "deep_integer" and 0 < high <= _TWELVE_BITS
    if low < 0 or high > white or shows_black:
        raise ValueError(
            f"it has {depth.replace('_', ' ')} pixels from {low:g} to {high:g}, which have no "
            f"known scale among training images with {scale.depth.replace('_', ' ')} pixels"
        )
    return PixelScale(0.0, white, depth)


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


def _depth(file: ImageFile.ImageFile) -> str:
    if file.mode == "F":
        return "float"
    if file.mode[0] == "I" or (file.format in ("PNG", "TIFF") and _other_bytes(file)):
        return "deep_integer"
    return "eight_bit"


def _values(path: File, file: ImageFile.ImageFile) -> NDArray[Any]:
    """Returns an image's upright values at their own depth: grey, RGB or RGBA."""
    if _depth(file) == "eight_bit":
        image = _upright(file)
        return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
    if file.mode[0] in "IF":
        values = np.asarray(_upright(file))
        if not np.isfinite(values).all():
            raise ValueError(f"its pixels must be finite, not {values.min()} to {values.max()}")
        return values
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


@contextlib.contextmanager
def _opened(path: File) -> Iterator[ImageFile.ImageFile]:
    name = repr(os.fspath(path))
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # Reading a pipe would never end.
            raise ValueError("it is not a regular file")
        # Given a path, Pillow maps an uncompressed TIFF into memory with its sides swapped.
        with open(path, "rb") as stream, _open(stream) as file, contextlib.ExitStack() as stack:
            area = file.width * file.height
            if area > (MOST_JPEG_PIXELS if file.format == "JPEG" else MOST_PIXELS):
                raise Image.DecompressionBombError
            if area > _LARGE_PIXELS:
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
