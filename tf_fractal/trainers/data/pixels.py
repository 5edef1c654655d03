"""The one scale on which a run reads pixels, and its measurement on the training images."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

EIGHT_BITS = 2**8 - 1
SIXTEEN_BITS = 2**16 - 1
USUAL_WHITES = (1, EIGHT_BITS, SIXTEEN_BITS)
# The value that a viewer shows as white, at each depth.
WHITE_AT_DEPTH = {"eight_bit": EIGHT_BITS, "deep_integer": SIXTEEN_BITS, "float": 1}
BACKGROUNDS = {"white": 1.0, "black": 0.0, "grey": 0.5}

# With black at 0 and white at 1, values are kept as they are within LINEAR. Beyond it they are
# compressed by a logarithm, so that a hot pixel cannot swamp a batch and bright marks keep their
# order. FARTHEST only keeps that logarithm finite.
LINEAR = (-1.0, 2.0)
FARTHEST = 1e6

_SAMPLED_IMAGES = 256
_SAMPLED_PIXELS = 4096  # of each image
_OUTLIER_SHARE = 0.01  # at each end
_SLACK = 0.01  # of a usual range, for values that rounding left just outside it
_LEAST_USE = 0.25  # of a usual range
_LEAST_SPREAD = 1e-30  # The reciprocal of less may overflow float32.
_LEAST_CONTRAST = 0.1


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
        return (self.black, self.white, self.depth) == (0, EIGHT_BITS, "eight_bit")

    @property
    def dtype(self) -> str:
        """The type in which image files read on this scale are held."""
        return "uint8" if self.is_eight_bit else "float32"

    @property
    def is_usual(self) -> bool:
        return self.black == 0 and self.white in USUAL_WHITES

    def levels(self, values: NDArray[Any]) -> NDArray[np.float32]:
        """Returns `values` with black at 0 and white at 255, unrounded."""
        exact = np.promote_types(values.dtype, np.float32)
        with np.errstate(over="ignore"):
            levels = np.subtract(values, self.black, dtype=exact).astype(np.float32, copy=False)
            levels *= EIGHT_BITS / (self.white - self.black)
        lowest = EIGHT_BITS * LINEAR[0]
        highest = EIGHT_BITS * LINEAR[1]
        outside = (levels < lowest) | (levels > highest)
        outliers = np.clip(levels[outside], -EIGHT_BITS * FARTHEST, EIGHT_BITS * FARTHEST)
        edge = np.clip(outliers, lowest, highest)
        excess = (outliers - edge) / EIGHT_BITS
        levels[outside] = edge + EIGHT_BITS * np.sign(excess) * np.log1p(np.abs(excess))
        return levels

    def on_background(self, levels: NDArray[Any], opacity: NDArray[Any]) -> NDArray[np.float32]:
        """Blends `levels` in 0–255 with the background, by an `opacity` in 0–1."""
        background = np.float32(self.background_level)
        return background - (background - levels) * opacity

    @property
    def background_level(self) -> int:
        return round(EIGHT_BITS * BACKGROUNDS[self.background])

    def describe(self) -> str:
        line = f"Pixel values from {self.black:.6g} to {self.white:.6g} span black to white."
        if self.background != "white":
            line += f" Transparent parts are laid on {self.background}."
        return line


def depth_of(dtype: np.dtype[Any]) -> str:
    if dtype.kind == "f":
        return "float"
    if dtype.itemsize == 1:
        return "eight_bit"
    return "deep_integer"


def sampled_images(count: int) -> NDArray[np.int64]:
    """Returns the positions of the training images on which the scale is measured."""
    return np.random.default_rng(0).permutation(count)[:_SAMPLED_IMAGES]


def sampled_pixels(image: NDArray[Any], full_opacity: float) -> NDArray[np.float64]:
    """Returns some of an image's pixels, as rows of red, green, blue and an opacity in 0–1."""
    rows = image.reshape(image.shape[0] * image.shape[1], -1)
    if len(rows) > _SAMPLED_PIXELS:
        rows = rows[np.random.default_rng(0).integers(len(rows), size=_SAMPLED_PIXELS)]
    sample = np.ones((len(rows), 4))
    sample[:, :3] = rows[:, :3]
    if rows.shape[1] == 4:
        sample[:, 3] = rows[:, 3] / full_opacity
    return sample


def measure(samples: Sequence[NDArray[np.float64]], depth: str) -> PixelScale:
    """Returns the scale that suits training images, given the `sampled_pixels` of each."""
    pooled = np.concatenate(samples)
    visible = pooled[pooled[:, 3] > 0, :3]
    if not visible.size:
        return PixelScale(0.0, WHITE_AT_DEPTH[depth], depth)
    black, white = _value_range(visible, depth)
    scale = PixelScale(black, white, depth)
    return dataclasses.replace(scale, background=_background(samples, scale))


def _value_range(values: NDArray[np.float64], depth: str) -> tuple[float, float]:
    """Returns the range that holds most values, or a usual range if they fill enough of one."""
    if depth == "eight_bit":  # No value can lie far out.
        low = float(values.min())
        high = float(values.max())
    else:
        low, high = _without_outliers(values)
    is_flat = high - low < _LEAST_SPREAD
    for white in (WHITE_AT_DEPTH[depth], *USUAL_WHITES):
        fits = -_SLACK * white <= low and high <= (1 + _SLACK) * white
        if fits and (is_flat or high - low >= _LEAST_USE * white):
            return 0.0, white
    if is_flat:
        return low, low + abs(low)
    return low, high


def _without_outliers(values: NDArray[np.float64]) -> tuple[float, float]:
    """Returns the least and the greatest value, but for a small share at each end."""
    # Leaving the median level out keeps small marks on a flat ground from counting as outliers.
    ground = float(np.quantile(values, 0.5, method="lower"))
    marks = values[values != ground]
    if not marks.size:
        return ground, ground
    low = float(np.quantile(marks, _OUTLIER_SHARE, method="higher"))
    high = float(np.quantile(marks, 1 - _OUTLIER_SHARE, method="lower"))
    return min(ground, low), max(ground, high)


def _background(samples: Sequence[NDArray[np.float64]], scale: PixelScale) -> str:
    """Returns the first background that hides no image, or else the one that hides least."""
    cut_outs = [each for each in samples if each[:, 3].min() < 1 and each[:, 3].any()]

    def least_contrast(name: str) -> float:
        contrasts = [1.0]
        for sample in cut_outs:
            distances = np.abs(scale.levels(sample[:, :3]) / EIGHT_BITS - BACKGROUNDS[name])
            contrasts.append(float(np.average(distances.mean(axis=1), weights=sample[:, 3])))
        return min(contrasts)

    return max(BACKGROUNDS, key=lambda name: min(least_contrast(name), _LEAST_CONTRAST))
