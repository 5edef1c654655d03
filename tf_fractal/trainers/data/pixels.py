"""Defines the scale on which a run reads pixels, and measures it on the training images.

Users' files may hold 0–255, 0–1, 12-bit scans or signed floats. One linear map, measured once,
takes them all to about 0–1. Held-out images, `predict` and the saved model use that same map, so
that an image's brightness means the same everywhere.

In this package a "value" is a number in a user's file, and a "level" is that number after
scaling, with black at 0 and white at 255.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

EIGHT_BITS = 2**8 - 1
SIXTEEN_BITS = 2**16 - 1
RGBA = 4  # The number of channels of an image whose last one is opacity.

# The upper ends of the standard ranges of values, which all start at 0.
STANDARD_WHITES = (1, EIGHT_BITS, SIXTEEN_BITS)
# The value that a viewer shows as white, at each depth.
WHITE_AT_DEPTH = {"eight_bit": EIGHT_BITS, "deep_integer": SIXTEEN_BITS, "float": 1}
# The brightness of each background, in order of preference.
BACKGROUNDS = {"white": 1.0, "black": 0.0, "grey": 0.5}

# With black at 0 and white at 1, pixels within this range are kept as they are. Beyond it a
# logarithm compresses them, so that a hot pixel cannot swamp a batch but still ranks brightest.
LINEAR_RANGE = (-1.0, 2.0)
MAX_MAGNITUDE = 1e6  # Pixels are first clipped to this, only to keep that logarithm finite.

_SAMPLED_IMAGES = 256
_SAMPLED_PIXELS_PER_IMAGE = 4096
_OUTLIER_FRACTION = 0.01  # This much is ignored at each end of the values.
_RANGE_TOLERANCE = 0.01  # Values may lie outside a standard range by this fraction of it.
_MIN_RANGE_COVERAGE = 0.25  # Values must span this fraction of a standard range to be read on it.
_MIN_SPREAD = 1e-30  # The reciprocal of a smaller spread may overflow float32.
_ENOUGH_CONTRAST = 0.1  # With white at 1, an image shows on a background this far from it.
_MIN_ROUNDING_ERROR = 2e-7  # A float64 array may have been computed in float32.


@dataclasses.dataclass(frozen=True)
class PixelScale:
    """Maps the values in a data set's files to the network's input, where 0–1 is black to white.

    Attributes:
        black: The value that becomes 0.
        white: The value that becomes 1.
        depth: The kind of image file that has these values: a key of `WHITE_AT_DEPTH`.
        background: What shows through transparent pixels: a key of `BACKGROUNDS`.
        deep_white: Set only for runs begun before format 4. They round an image of more than
            8 bits to 256 levels, from 0 to this value.
    """

    black: float = 0.0
    white: float = EIGHT_BITS
    depth: str = "eight_bit"
    background: str = "white"
    deep_white: int | None = None

    @property
    def is_eight_bit(self) -> bool:
        """Whether images read on this scale are whole levels from 0 to 255."""
        if self.deep_white is not None:
            return True
        return self.depth == "eight_bit" and self.black == 0 and self.white == EIGHT_BITS

    @property
    def is_standard(self) -> bool:
        """Whether the values run over 0–1, 0–255 or 0–65,535."""
        return self.black == 0 and self.white in STANDARD_WHITES

    @property
    def dtype(self) -> str:
        """The type in which image files read on this scale are held."""
        return "uint8" if self.is_eight_bit else "float32"

    @property
    def background_level(self) -> int:
        """The background's brightness, from 0 to 255."""
        return round(EIGHT_BITS * BACKGROUNDS[self.background])

    def levels(self, values: NDArray[Any]) -> NDArray[np.float32]:
        """Returns `values` with black at 0 and white at 255, unrounded."""
        # Subtracting in the wider type keeps small differences on a large offset.
        wide_dtype = np.promote_types(values.dtype, np.float32)
        with np.errstate(over="ignore"):
            levels = np.subtract(values, self.black, dtype=wide_dtype)
            levels = levels.astype(np.float32, copy=False)
            levels *= EIGHT_BITS / (self.white - self.black)
        _compress_outliers(levels)
        return levels

    def on_background(self, levels: NDArray[Any], opacity: NDArray[Any]) -> NDArray[np.float32]:
        """Returns `levels` blended with the background, by an `opacity` from 0 to 1."""
        background = np.float32(self.background_level)
        return background - (background - levels) * opacity

    def describe(self) -> str:
        """Returns a line that tells the user this scale."""
        line = f"Pixel values from {self.black:.6g} to {self.white:.6g} span black to white."
        if self.background != "white":
            line += f" Transparent parts are laid on {self.background}."
        return line


def depth_of(dtype: np.dtype[Any]) -> str:
    """Returns the key of `WHITE_AT_DEPTH` for values of this type."""
    if dtype.kind == "f":
        return "float"
    if dtype.itemsize == 1:
        return "eight_bit"
    return "deep_integer"


def rounding_error(dtype: np.dtype[Any]) -> float:
    """Returns the relative error to expect in values of this type that were divided by 255."""
    if dtype.kind != "f":
        return 0.0
    return max(float(np.finfo(dtype).eps), _MIN_ROUNDING_ERROR)


def sample_indices(image_count: int) -> NDArray[np.int64]:
    """Returns the indices of the training images on which the scale is measured."""
    return np.random.default_rng(0).permutation(image_count)[:_SAMPLED_IMAGES]


def sample_pixels(image: NDArray[Any], full_opacity: float) -> NDArray[np.float64]:
    """Returns a fixed sample of an image's pixels.

    Args:
        image: A grey, RGB or RGBA image.
        full_opacity: The value of the fourth channel that means opaque.

    Returns:
        An array of shape (pixels, 4): the red, green and blue values, and an opacity in 0–1.
    """
    height, width = image.shape[:2]
    flat = image.reshape(height * width, -1)
    if len(flat) > _SAMPLED_PIXELS_PER_IMAGE:
        indices = np.random.default_rng(0).integers(len(flat), size=_SAMPLED_PIXELS_PER_IMAGE)
        flat = flat[indices]
    sample = np.ones((len(flat), RGBA))
    sample[:, :3] = flat[:, :3]
    if flat.shape[1] == RGBA:
        sample[:, 3] = flat[:, 3] / full_opacity
    return sample


def measure_scale(samples: Sequence[NDArray[np.float64]], depth: str) -> PixelScale:
    """Returns the scale that suits the training images.

    Args:
        samples: What `sample_pixels` returned for each of some training images.
        depth: Those images' depth: a key of `WHITE_AT_DEPTH`.
    """
    pooled = np.concatenate(samples)
    is_visible = pooled[:, 3] > 0
    if not is_visible.any():
        return PixelScale(white=WHITE_AT_DEPTH[depth], depth=depth)
    black, white = _black_and_white(pooled[is_visible, :3], depth)
    scale = PixelScale(black, white, depth)
    return dataclasses.replace(scale, background=_choose_background(samples, scale))


def _compress_outliers(levels: NDArray[np.float32]) -> None:
    """Compresses, in place, the levels that lie outside `LINEAR_RANGE`."""
    lowest = EIGHT_BITS * LINEAR_RANGE[0]
    highest = EIGHT_BITS * LINEAR_RANGE[1]
    limit = EIGHT_BITS * MAX_MAGNITUDE
    is_outlier = (levels < lowest) | (levels > highest)
    outliers = np.clip(levels[is_outlier], -limit, limit)
    edge = np.clip(outliers, lowest, highest)
    excess = (outliers - edge) / EIGHT_BITS
    levels[is_outlier] = edge + EIGHT_BITS * np.sign(excess) * np.log1p(np.abs(excess))


def _black_and_white(values: NDArray[np.float64], depth: str) -> tuple[float, float]:
    """Returns a standard range if the values fill enough of one, and otherwise their own range."""
    if depth == "eight_bit":  # No value can lie far out.
        low = float(values.min())
        high = float(values.max())
    else:
        low, high = _range_without_outliers(values)
    spread = high - low
    is_constant = spread < _MIN_SPREAD
    for white in (WHITE_AT_DEPTH[depth], *STANDARD_WHITES):
        fits = -_RANGE_TOLERANCE * white <= low and high <= (1 + _RANGE_TOLERANCE) * white
        covers_enough = spread >= _MIN_RANGE_COVERAGE * white
        if fits and (is_constant or covers_enough):
            return 0.0, white
    if is_constant:  # Any range will do, as long as it is not empty.
        return low, low + abs(low)
    return low, high


def _range_without_outliers(values: NDArray[np.float64]) -> tuple[float, float]:
    """Returns the least and the greatest value, ignoring a small fraction at each end."""
    # Leaving the median out keeps small marks on a plain background from counting as outliers.
    median = float(np.quantile(values, 0.5, method="lower"))
    others = values[values != median]
    if not others.size:
        return median, median
    low = float(np.quantile(others, _OUTLIER_FRACTION, method="higher"))
    high = float(np.quantile(others, 1 - _OUTLIER_FRACTION, method="lower"))
    return min(median, low), max(median, high)


def _choose_background(samples: Sequence[NDArray[np.float64]], scale: PixelScale) -> str:
    """Returns the first background that hides no image, or else the one that hides least."""
    partly_transparent = [
        sample for sample in samples if sample[:, 3].min() < 1 and sample[:, 3].any()
    ]
    worst_contrasts = {}
    for name, brightness in BACKGROUNDS.items():
        contrasts = [_contrast(sample, scale, brightness) for sample in partly_transparent]
        if all(contrast >= _ENOUGH_CONTRAST for contrast in contrasts):
            return name
        worst_contrasts[name] = min(contrasts)
    return max(BACKGROUNDS, key=lambda name: worst_contrasts[name])


def _contrast(sample: NDArray[np.float64], scale: PixelScale, background: float) -> float:
    """Returns the mean distance of an image's visible pixels from `background`, with white at 1."""
    colours = scale.levels(sample[:, :3]) / EIGHT_BITS
    distances = np.abs(colours - background).mean(axis=1)
    return float(np.average(distances, weights=sample[:, 3]))
