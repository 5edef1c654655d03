"""Brings images and labels, in the forms that people save them, to one form."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import pixels
from tf_fractal.trainers.data.pixels import EIGHT_BITS, PixelScale

CLASSES = 10  # in MNIST and in CIFAR-10
_CHANNELS = (1, 3, 4)  # grey, colour, and colour with transparency
# Only float files hold such values, even where an array holds them as integers.
_FRACTIONS = PixelScale(white=1, depth="float")


def images(name: str, array: NDArray[Any]) -> NDArray[Any]:
    """Returns images with their channels last, and their values as they are."""
    if array.dtype.kind not in "buif":
        raise UsageError(f"{name} must hold numbers. Its dtype is {array.dtype}.")
    if not array.size:
        raise UsageError(f"{name} must not be empty. Its shape is {array.shape}.")
    largest = float(np.finfo(np.float32).max)
    if not -largest <= float(array.min()) <= float(array.max()) <= largest:
        is_finite = np.abs(np.atleast_1d(array), dtype=np.float64) <= largest
        raise UsageError(
            f"{name} must have pixels that are finite in float32. "
            f"Image {np.argwhere(~is_finite)[0][0]} has NaN or infinity."
        )
    return _channels_last(name, array)


def measured_scale(images: NDArray[Any]) -> PixelScale:
    """Returns the scale that suits these images."""
    full_opacity = _full_opacity(images)
    chosen = pixels.sampled_images(len(images))
    samples = [pixels.sampled_pixels(images[index], full_opacity) for index in chosen]
    scale = pixels.measure(samples, pixels.depth_of(images.dtype))
    if (scale.black, scale.white) == (0, 1):
        return dataclasses.replace(scale, depth=_FRACTIONS.depth)
    return scale


def scale_before_format_4(images: NDArray[Any]) -> PixelScale:
    """Returns 0–1 if that range holds all the images, and otherwise 0–255."""
    if float(images.max()) <= 1 + _precision(images):
        return _FRACTIONS
    return PixelScale()


def scaled(images: NDArray[Any], scale: PixelScale, train: NDArray[Any]) -> NDArray[Any]:
    """Returns `images` on `scale`: uint8, or float32 in 0–1 if uint8 would round them.

    A fourth channel is opacity, on the scale that it has in `train`.
    """
    if images.dtype == np.uint8 and scale.is_eight_bit and images.shape[3] != 4:
        return np.ascontiguousarray(images)
    levels = scale.levels(images[..., :3])
    are_whole = _are_whole(levels, _precision(images))
    if are_whole:
        levels = np.rint(levels)
    if images.shape[3] == 4:
        opacity = images[..., 3:].astype(np.float32) / np.float32(_full_opacity(train))
        levels = scale.on_background(levels, opacity)
    if are_whole:
        return np.rint(levels).astype(np.uint8, order="C")
    return np.ascontiguousarray(levels / EIGHT_BITS)


def labels(name: str, array: NDArray[Any]) -> NDArray[Any]:
    """Returns a vector of numbers or of text."""
    if array.dtype.kind == "S":
        try:
            array = np.char.decode(array, "utf-8")
        except UnicodeDecodeError as error:
            raise UsageError(f"{name} must hold UTF-8 text. It has {error.object!r}.") from None
    if array.dtype.kind not in "buifU":
        raise UsageError(f"{name} must hold numbers or text. Its dtype is {array.dtype}.")
    if array.ndim == 3 and array.shape[1] == 1:  # One-hot codes of a column.
        array = array[:, 0]
    if array.ndim == 2 and array.shape[1] > 1 and _is_one_hot(array).all():
        array = array.astype(np.float32).argmax(1)
    elif array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    elif array.ndim == 2 and array.size:
        row = int(np.argmin(_is_one_hot(array)))
        raise UsageError(
            f"{name} has shape {array.shape}, so its labels must be one-hot. Row {row} is not."
        )
    if array.ndim != 1:
        raise UsageError(f"{name} must hold one label for each image. Its shape is {array.shape}.")
    missing = np.flatnonzero(array == "" if array.dtype.kind == "U" else ~np.isfinite(array))
    if missing.size:
        raise UsageError(
            f"{name} must have a label for every image. "
            f"{name}[{missing[0]}] is {array[missing[0]].item()!r}."
        )
    return array


def _is_one_hot(array: NDArray[Any]) -> NDArray[np.bool_]:
    one, zero = (["1", "1.0"], ["0", "0.0"]) if array.dtype.kind == "U" else ([1], [0])
    return (np.isin(array, one).sum(1) == 1) & (np.isin(array, zero).sum(1) == array.shape[1] - 1)


def _precision(array: NDArray[Any]) -> float:
    """Returns the relative error of values that were scaled by a rounded 1/255."""
    if array.dtype.kind != "f":
        return 0.0
    return max(float(np.finfo(array.dtype).eps), 2e-7)


def _are_whole(levels: NDArray[np.float32], precision: float) -> bool:
    nearest = np.clip(np.rint(levels), 0, EIGHT_BITS)
    return bool(np.abs(levels - nearest).max() <= EIGHT_BITS * precision)


def _full_opacity(train: NDArray[Any]) -> int:
    if train.shape[3] != 4:
        return 1
    least = float(train[..., 3].min())
    most = float(train[..., 3].max())
    for full in pixels.USUAL_WHITES:
        if least >= 0 and most <= full * (1 + _precision(train)):
            return full
    raise UsageError(
        "the images' fourth channel is opacity, so it must lie in 0–1, 0–255 or 0–65,535. "
        f"It runs from {least:g} to {most:g}."
    )


def _channels_last(name: str, array: NDArray[Any]) -> NDArray[Any]:
    if array.ndim == 2:
        for channels in (1, 3):  # No length is both a square and three times one.
            side = math.isqrt(array.shape[1] // channels)
            if side > 1 and side * side * channels == array.shape[1]:
                return _unflatten(array, side, channels)
    if array.ndim == 3:
        return array[..., None]
    if array.ndim == 4 and array.shape[3] in _CHANNELS:
        return array
    if array.ndim == 4 and array.shape[1] in _CHANNELS:
        return np.moveaxis(array, 1, 3)
    raise UsageError(
        f"{name} must have the shape (images, height, width), with 1, 3 or 4 channels first or "
        f"last if any. Only square images may be flat. Its shape is {array.shape}."
    )


def _unflatten(array: NDArray[Any], side: int, channels: int) -> NDArray[Any]:
    """Flat colour images are interleaved, or in planes as in CIFAR's own files.

    Neighbouring pixels of a photograph are alike, so the right reading is the smoother one.
    """
    interleaved = array.reshape(-1, side, side, channels)
    if channels == 1:
        return interleaved
    planar = np.moveaxis(array.reshape(-1, channels, side, side), 1, 3)

    def roughness(candidate: NDArray[Any]) -> float:
        sample = candidate[:256].astype(np.float32)
        return sum(float(np.abs(np.diff(sample, axis=axis)).mean()) for axis in (1, 2))

    is_planar = roughness(planar) < 0.9 * roughness(interleaved)
    print(f"Reading flat colour images as channels {'first' if is_planar else 'last'}.")
    return planar if is_planar else interleaved
