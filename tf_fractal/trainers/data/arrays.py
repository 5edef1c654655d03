"""Brings images and labels, in the forms that people save them, to one form."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError

CLASSES = 10  # in MNIST and in CIFAR-10
_CHANNELS = (1, 3, 4)  # grey, colour, and colour with transparency


def images(name: str, array: NDArray[Any], channels: int | None = None) -> NDArray[Any]:
    """Returns channels-last images: uint8, or float32 in 0–1 if uint8 would round them."""
    if array.dtype.kind not in "buif":
        raise UsageError(f"{name} must hold numbers. Its dtype is {array.dtype}.")
    if not array.size:
        raise UsageError(f"{name} must not be empty. Its shape is {array.shape}.")
    result = _channels_last(name, _pixels(name, array))
    if result.shape[3] == 4:
        print(f"Reading the fourth channel of {name} as opacity, on white.")
        result = _on_white(result)
    if channels not in (None, result.shape[3]):
        raise UsageError(f"{name} must have {channels} channel(s). Its shape is {array.shape}.")
    return np.ascontiguousarray(result)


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


def _on_white(array: NDArray[Any]) -> NDArray[Any]:
    white = np.float32(255 if array.dtype == np.uint8 else 1)
    blend = white - (white - array[..., :3]) * (array[..., 3:] / white)
    return np.rint(blend).astype(np.uint8) if array.dtype == np.uint8 else blend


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
