"""Brings images and labels, in the forms that people save them, to one form."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from examples import UsageError

CLASSES = 10
MIN_SIDE = 6  # The small CNN's convolutions and pooling leave nothing of a smaller image.


def images(name: str, array: NDArray[Any], channels: int) -> NDArray[Any]:
    """Returns channels-last images: uint8, or float32 in 0–1 if uint8 would round them."""
    if array.dtype.kind not in "buif":
        raise UsageError(f"{name} must hold numbers. Its dtype is {array.dtype}.")
    if not array.size:
        raise UsageError(f"{name} must not be empty. Its shape is {array.shape}.")
    return np.ascontiguousarray(_channels_last(name, _pixels(name, array), channels))


def labels(name: str, array: NDArray[Any]) -> NDArray[np.int32]:
    if array.dtype.kind in "US":
        try:
            array = array.astype(np.float64)
        except ValueError as error:
            raise UsageError(f"{name} must hold labels from 0 to {CLASSES - 1}: {error}.") from None
    if array.dtype.kind not in "buif":
        raise UsageError(f"{name} must hold numbers. Its dtype is {array.dtype}.")
    if array.ndim == 3 and array.shape[1] == 1:  # One-hot codes of a column.
        array = array[:, 0]
    if array.ndim == 2 and array.shape[1] > 1 and _is_one_hot(array).all():
        array = array.argmax(1)
    elif array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    elif array.ndim == 2 and array.size:
        row = int(np.argmin(_is_one_hot(array)))
        raise UsageError(
            f"{name} has shape {array.shape}, so its labels must be one-hot. Row {row} is not."
        )
    if array.ndim != 1:
        raise UsageError(f"{name} must hold one label for each image. Its shape is {array.shape}.")
    bad = np.flatnonzero(~np.isin(array, np.arange(CLASSES)))
    if bad.size:
        raise UsageError(
            f"{name} has a label out of range: labels must be whole numbers from 0 to "
            f"{CLASSES - 1}, and {name}[{bad[0]}] is {array[bad[0]]}."
        )
    return array.astype(np.int32)


def _is_one_hot(array: NDArray[Any]) -> NDArray[np.bool_]:
    return ((array == 1).sum(1) == 1) & ((array != 0).sum(1) == 1)


def _pixels(name: str, array: NDArray[Any]) -> NDArray[Any]:
    low, high = float(array.min()), float(array.max())
    if not (math.isfinite(low) and math.isfinite(high)):
        image = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0][0]
        raise UsageError(f"{name} must have finite pixels. Image {image} has NaN or infinity.")
    # Scaling by a rounded 1/255 can land just above 1.
    precision = max(float(np.finfo(array.dtype).eps), 2e-7) if array.dtype.kind == "f" else 0.0
    if low < 0 or high > 255 * (1 + precision):
        raise UsageError(
            f"{name} must have pixels in the range 0–255 or 0–1. They run from {low:g} to {high:g}."
        )
    scale = 255 if high <= 1 + precision else 1
    if array.dtype.kind != "f":
        return array.astype(np.uint8) * np.uint8(scale)
    levels = array.astype(np.float32) * scale
    rounded = np.rint(levels)
    if np.abs(levels - rounded).max() <= 255 * precision:
        return rounded.astype(np.uint8)
    return levels / 255


def _channels_last(name: str, array: NDArray[Any], channels: int) -> NDArray[Any]:
    shape = array.shape
    if array.ndim == 2:
        side = math.isqrt(shape[1] // channels)
        if side >= MIN_SIDE and side * side * channels == shape[1]:
            array = _unflatten(array, side, channels)
    elif array.ndim == 3:
        array = array[..., None]
    elif array.ndim == 4 and shape[1] == channels != shape[3]:
        array = np.moveaxis(array, 1, 3)
    if (
        array.ndim != 4
        or array.shape[3] != channels
        or not MIN_SIDE <= array.shape[1] == array.shape[2]
    ):
        raise UsageError(
            f"{name} must hold square images of {channels} channel(s), at least {MIN_SIDE} pixels "
            f"wide: flat, channels first or channels last. Its shape is {shape}."
        )
    return array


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
