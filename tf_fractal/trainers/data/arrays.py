"""Converts arrays of images and labels, in the forms that people save them, to one form."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import pixels
from tf_fractal.trainers.data.pixels import EIGHT_BITS, RGBA, PixelScale

DEFAULT_CLASS_COUNT = 10  # MNIST and CIFAR-10 both have this many.

_CHANNEL_COUNTS = (1, 3, RGBA)
_IMAGES_FOR_ROUGHNESS = 256
# Flat images are read as planes only if that makes them smoother by at least this factor.
_PLANAR_ROUGHNESS_RATIO = 0.9


def as_images(name: str, array: NDArray[Any]) -> NDArray[Any]:
    """Returns the images with shape (count, height, width, channels), and their values unchanged.

    Args:
        name: What error messages call the array, such as "x_train".
        array: Images with their channels first, last or absent. Square images may be flat.

    Raises:
        UsageError: If the array cannot be read as images, or has a value that is not finite.
    """
    if array.dtype.kind not in "buif":
        raise UsageError(f"{name} must hold numbers. Its dtype is {array.dtype}.")
    if not array.size:
        raise UsageError(f"{name} must not be empty. Its shape is {array.shape}.")
    _require_finite(name, array)
    return _channels_last(name, array)


def as_labels(name: str, array: NDArray[Any]) -> NDArray[Any]:
    """Returns the labels as a vector of numbers or of text.

    Args:
        name: What error messages call the array, such as "y_train".
        array: A vector, a row or a column of labels, or their one-hot codes.

    Raises:
        UsageError: If the array has another form, or a label is missing.
    """
    if array.dtype.kind == "S":
        try:
            array = np.char.decode(array, "utf-8")
        except UnicodeDecodeError as error:
            raise UsageError(f"{name} must hold UTF-8 text. It has {error.object!r}.") from None
    if array.dtype.kind not in "buifU":
        raise UsageError(f"{name} must hold numbers or text. Its dtype is {array.dtype}.")
    labels = _as_vector(name, array)
    _require_no_missing_label(name, labels)
    return labels


def measure_scale(images: NDArray[Any]) -> PixelScale:
    """Returns the pixel scale that suits these images, measured on a sample of them."""
    full_opacity = _full_opacity(images)
    indices = pixels.sample_indices(len(images))
    samples = [pixels.sample_pixels(images[index], full_opacity) for index in indices]
    scale = pixels.measure_scale(samples, pixels.depth_of(images.dtype))
    if (scale.black, scale.white) == (0, 1):
        # The depth is that of the files to predict on. Only float files have white at 1, even
        # where the array holds its 0s and 1s as integers.
        return dataclasses.replace(scale, depth="float")
    return scale


def apply_scale(images: NDArray[Any], scale: PixelScale, train: NDArray[Any]) -> NDArray[Any]:
    """Returns `images` on `scale`: as uint8, or as float32 with white at 1 if uint8 would round.

    Args:
        images: Channels-last images. A fourth channel is opacity, and is blended away.
        scale: The run's pixel scale.
        train: The training images, which decide what value means full opacity.
    """
    has_opacity = images.shape[3] == RGBA
    if images.dtype == np.uint8 and scale.is_eight_bit and not has_opacity:
        return np.ascontiguousarray(images)
    levels = scale.levels(images[..., :3])
    fits_uint8 = _are_whole_levels(levels, pixels.rounding_error(images.dtype))
    if fits_uint8:
        levels = np.rint(levels)
    if has_opacity:
        opacity = images[..., 3:].astype(np.float32) / np.float32(_full_opacity(train))
        levels = scale.on_background(levels, opacity)
    if fits_uint8:
        return np.rint(levels).astype(np.uint8, order="C")
    return np.ascontiguousarray(levels / EIGHT_BITS)


def _require_finite(name: str, array: NDArray[Any]) -> None:
    limit = float(np.finfo(np.float32).max)
    # Checking the extremes first avoids a copy of the data. A NaN fails the comparison too.
    if -limit <= float(array.min()) <= float(array.max()) <= limit:
        return
    is_finite = np.abs(np.atleast_1d(array), dtype=np.float64) <= limit
    first_image = np.argwhere(~is_finite)[0][0]
    raise UsageError(
        f"{name} must have pixels that are finite in float32. "
        f"Image {first_image} has NaN or infinity."
    )


def _channels_last(name: str, array: NDArray[Any]) -> NDArray[Any]:
    if array.ndim == 2:
        length = array.shape[1]
        for channels in (1, 3):  # No length is both a square and three times one.
            side = math.isqrt(length // channels)
            if side > 1 and side * side * channels == length:
                return _unflatten(array, side, channels)
    if array.ndim == 3:
        return array[..., None]
    if array.ndim == 4 and array.shape[3] in _CHANNEL_COUNTS:
        return array
    if array.ndim == 4 and array.shape[1] in _CHANNEL_COUNTS:
        return np.moveaxis(array, 1, 3)
    raise UsageError(
        f"{name} must have the shape (images, height, width), with 1, 3 or 4 channels first or "
        f"last if any. Only square images may be flat. Its shape is {array.shape}."
    )


def _unflatten(array: NDArray[Any], side: int, channels: int) -> NDArray[Any]:
    """Returns flat images as channels-last squares.

    Colours may be interleaved, or stored in planes as in CIFAR's own files. Neighbouring pixels
    of an image are alike, so the right reading is the smoother one.
    """
    interleaved = array.reshape(-1, side, side, channels)
    if channels == 1:
        return interleaved
    planar = np.moveaxis(array.reshape(-1, channels, side, side), 1, 3)
    if _roughness(planar) < _PLANAR_ROUGHNESS_RATIO * _roughness(interleaved):
        print("Reading flat colour images as channels first.")
        return planar
    print("Reading flat colour images as channels last.")
    return interleaved


def _roughness(images: NDArray[Any]) -> float:
    """Returns how much neighbouring pixels differ on average, in the first few images."""
    sample = images[:_IMAGES_FOR_ROUGHNESS].astype(np.float32)
    vertical = np.abs(np.diff(sample, axis=1)).mean()
    horizontal = np.abs(np.diff(sample, axis=2)).mean()
    return float(vertical) + float(horizontal)


def _as_vector(name: str, array: NDArray[Any]) -> NDArray[Any]:
    if array.ndim == 3 and array.shape[1] == 1:  # One-hot codes that were made from a column.
        array = array[:, 0]
    if array.ndim == 1:
        return array
    if array.ndim == 2 and array.shape[1] > 1 and _is_one_hot(array).all():
        return array.astype(np.float32).argmax(axis=1)
    if array.ndim == 2 and 1 in array.shape:
        return array.ravel()
    if array.ndim == 2 and array.size:
        bad_row = int(np.argmin(_is_one_hot(array)))
        raise UsageError(
            f"{name} has shape {array.shape}, so its labels must be one-hot. Row {bad_row} is not."
        )
    raise UsageError(f"{name} must hold one label for each image. Its shape is {array.shape}.")


def _is_one_hot(matrix: NDArray[Any]) -> NDArray[np.bool_]:
    """Returns, for each row, whether it has a single 1 and is otherwise 0."""
    if matrix.dtype.kind == "U":
        is_one = np.isin(matrix, ["1", "1.0"])
        is_zero = np.isin(matrix, ["0", "0.0"])
    else:
        is_one = matrix == 1
        is_zero = matrix == 0
    has_single_one = is_one.sum(axis=1) == 1
    return has_single_one & (is_one | is_zero).all(axis=1)


def _require_no_missing_label(name: str, labels: NDArray[Any]) -> None:
    if labels.dtype.kind == "U":
        is_missing = labels == ""
    else:
        is_missing = ~np.isfinite(labels)
    if is_missing.any():
        index = np.argmax(is_missing)
        raise UsageError(
            f"{name} must have a label for every image. "
            f"{name}[{index}] is {labels[index].item()!r}."
        )


def _are_whole_levels(levels: NDArray[np.float32], relative_error: float) -> bool:
    """Returns whether all `levels` are whole numbers from 0 to 255, but for rounding."""
    nearest = np.clip(np.rint(levels), 0, EIGHT_BITS)
    return bool(np.abs(levels - nearest).max() <= EIGHT_BITS * relative_error)


def _full_opacity(images: NDArray[Any]) -> int:
    """Returns the value of the fourth channel that means opaque, or 1 if there is none."""
    if images.shape[3] != RGBA:
        return 1
    lowest = float(images[..., 3].min())
    highest = float(images[..., 3].max())
    tolerance = 1 + pixels.rounding_error(images.dtype)
    for full_opacity in pixels.STANDARD_WHITES:
        if lowest >= 0 and highest <= full_opacity * tolerance:
            return full_opacity
    raise UsageError(
        "the images' fourth channel is opacity, so it must lie in 0–1, 0–255 or 0–65,535. "
        f"It runs from {lowest:g} to {highest:g}."
    )
