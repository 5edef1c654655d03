"""Reads image files as a network's inputs: at one size, and on the run's pixel scale."""

import itertools
import os
import pathlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import decoding, pixels
from tf_fractal.trainers.data.decoding import FilePath
from tf_fractal.trainers.data.pixels import EIGHT_BITS, RGBA, SIXTEEN_BITS, PixelScale

_MAX_THREADS = 8
_FILES_IN_FLIGHT = 64
_DRAFT_MARGIN = 4  # A JPEG is decoded at no less than this many times the side that is wanted.
_TWELVE_BITS = 2**12 - 1
_GREY_WEIGHTS = np.array([[0.299], [0.587], [0.114]], np.float32)  # The same as Pillow's.

Result = TypeVar("Result")


def read(path: FilePath, channels: int, size: tuple[int, int], scale: PixelScale) -> NDArray[Any]:
    """Returns an upright image, with its transparent parts laid on the scale's background.

    Args:
        path: The image file.
        channels: 1 for grey, or 3 for colour.
        size: The height and width to which the image is stretched.
        scale: The run's pixel scale.

    Returns:
        An array of shape (height, width, channels). It is uint8 if `scale.is_eight_bit`, and
        otherwise float32 with white at 1.

    Raises:
        UsageError: If the file cannot be read, or cannot be put on `scale`.
    """
    with decoding.open_image(path) as image:
        _allow_smaller_decoding(image, size)
        if not scale.is_eight_bit:
            return _fit_float_image(decoding.decode_values(path, image), channels, size, scale)
        if decoding.depth_of(image) == "eight_bit":
            upright = decoding.decode_upright(image)
        else:
            upright = _round_to_eight_bits(decoding.decode_values(path, image), scale)
        return _fit_eight_bit_image(upright, channels, size, scale)


def sample_pixels(path: FilePath, size: tuple[int, int]) -> NDArray[np.float64]:
    """Returns `pixels.sample_pixels` of an image file that will later be read at `size`."""
    with decoding.open_image(path) as image:
        _allow_smaller_decoding(image, size)
        values = decoding.decode_values(path, image)
        full_opacity = pixels.WHITE_AT_DEPTH[pixels.depth_of(values.dtype)]
        return pixels.sample_pixels(values, full_opacity)


def read_all(
    reader: Callable[[pathlib.Path], Result],
    paths: Iterable[pathlib.Path],
    on_error: Callable[[pathlib.Path, UsageError], None],
) -> Iterator[tuple[pathlib.Path, Result]]:
    """Reads files in threads, a few at a time, and yields each path with its result in order.

    Args:
        reader: Reads one file, or raises a `UsageError`.
        paths: The files to read.
        on_error: Is given each file that fails, with its error. That file is then skipped.
    """
    remaining = iter(paths)
    thread_count = min(os.cpu_count() or 1, _MAX_THREADS)
    with ThreadPoolExecutor(thread_count) as pool:
        while True:
            batch = itertools.islice(remaining, _FILES_IN_FLIGHT)
            futures = [(path, pool.submit(reader, path)) for path in batch]
            if not futures:
                return
            for path, future in futures:
                try:
                    yield path, future.result()
                except UsageError as error:
                    on_error(path, error)


def _allow_smaller_decoding(image: ImageFile.ImageFile, size: tuple[int, int]) -> None:
    """Lets a large JPEG decode at a fraction of its size, which is many times faster."""
    side = _DRAFT_MARGIN * max(size)
    image.draft(None, (side, side))


def _fit_eight_bit_image(
    image: Image.Image, channels: int, size: tuple[int, int], scale: PixelScale
) -> NDArray[np.uint8]:
    """Returns an 8-bit image on its background, with the wanted channels and size."""
    if image.has_transparency_data:
        level = scale.background_level
        background = Image.new("RGBA", image.size, (level, level, level))
        image = Image.alpha_composite(background, image.convert("RGBA"))
    mode = "L" if channels == 1 else "RGB"
    return np.atleast_3d(_resize(image.convert(mode), size))


def _fit_float_image(
    values: NDArray[Any], channels: int, size: tuple[int, int], scale: PixelScale
) -> NDArray[np.float32]:
    """Returns values of any depth on `scale` with white at 1, with the wanted channels and size."""
    values = np.atleast_3d(values)
    colours = values[..., :3]
    levels = _scale_for(colours, scale).levels(colours)
    if values.shape[2] == RGBA:
        opacity = values[..., 3:] / np.float32(np.iinfo(values.dtype).max)
        levels = scale.on_background(levels, opacity)
    if levels.shape[2] > channels:
        levels = levels @ _GREY_WEIGHTS
    # Pillow's float images have only one channel.
    planes = [_resize(Image.fromarray(plane), size) for plane in np.moveaxis(levels, 2, 0)]
    resized = np.broadcast_to(np.dstack(planes), (*size, channels))
    return resized / np.float32(EIGHT_BITS)


def _resize(image: Image.Image, size: tuple[int, int]) -> NDArray[Any]:
    height, width = size
    return np.asarray(image.resize((width, height), Image.Resampling.BILINEAR))


def _round_to_eight_bits(values: NDArray[Any], scale: PixelScale) -> Image.Image:
    """Returns a 16-bit or float image at 8 bits, for a run that holds its images as uint8."""
    if scale.deep_white is None:
        colours = np.atleast_3d(values)[..., :3]
        white = _scale_for(colours, scale).white
    # The other cases are those of a run that began before format 4.
    elif values.dtype.kind == "f" and values.max() <= 1:
        white = 1
    elif scale.deep_white == SIXTEEN_BITS and values.ndim == 3:
        high_bytes = values >> 8
        return Image.fromarray(high_bytes.astype(np.uint8))
    else:
        white = scale.deep_white

    factor: Any = EIGHT_BITS / white
    if values.ndim == 3 and values.shape[2] == RGBA:  # Opacity always spans all 16 bits.
        factor = np.array([factor, factor, factor, EIGHT_BITS / SIXTEEN_BITS])
    levels = np.clip(values * factor, 0, EIGHT_BITS)
    return Image.fromarray(np.rint(levels).astype(np.uint8))


def _scale_for(colours: NDArray[Any], scale: PixelScale) -> PixelScale:
    """Returns `scale` for an image of the bit depth that it was measured on.

    An image of another depth gets the scale at which an image viewer would show it.

    Raises:
        ValueError: If a viewer's scale would clip the image, or show it as black.
    """
    depth = pixels.depth_of(colours.dtype)
    if depth == scale.depth:
        return scale
    white = pixels.WHITE_AT_DEPTH[depth]
    low = float(colours.min())
    high = float(colours.max())
    would_look_black = depth == "deep_integer" and 0 < high <= _TWELVE_BITS
    if low < 0 or high > white or would_look_black:
        raise ValueError(
            f"it has {depth.replace('_', ' ')} pixels from {low:g} to {high:g}, which have no "
            f"known scale among training images with {scale.depth.replace('_', ' ')} pixels"
        )
    return PixelScale(white=white, depth=depth)
