"""The pixel scales of runs that began before format 4 of the work directory.

Those releases did not measure the scale. A run must resume on the pixels that it began with, so
these functions repeat the rules that chose them.
"""

from typing import Any

from numpy.typing import NDArray

from tf_fractal.trainers.data import pixels
from tf_fractal.trainers.data.pixels import PixelScale


def for_array(images: NDArray[Any]) -> PixelScale:
    """Returns the scale 0–1 if that range holds all the training images, and otherwise 0–255."""
    if float(images.max()) <= 1 + pixels.rounding_error(images.dtype):
        return PixelScale(white=1, depth="float")
    return PixelScale()


def for_files(brightest: float, depth: str, deep_white: int | None) -> PixelScale:
    """Returns the scale on which such a run read a folder.

    Args:
        brightest: The greatest value in a sample of the training images.
        depth: The commonest depth among the training images.
        deep_white: The value that the run recorded as white in images of more than 8 bits.
    """
    if depth == "eight_bit":
        return PixelScale(deep_white=deep_white)
    if deep_white is None or (depth == "float" and brightest <= 1):
        return PixelScale(white=1, depth=depth, deep_white=deep_white or 1)
    return PixelScale(white=deep_white, depth=depth, deep_white=deep_white)
