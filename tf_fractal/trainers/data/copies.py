"""Finds held-out images that are copies of training images, and so would flatter a score."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.pixels import EIGHT_BITS
from tf_fractal.trainers.data.splits import Split, Splits

_HASHED_AT_ONCE = 32
_STEPS_IN_A_LEVEL = 256  # Images that differ by less are the same.


def leave_out(splits: Splits) -> Splits:
    """Returns `splits` without those copies. The test split may then be empty."""
    seen = set(_hashes(splits.train))
    if len(seen) == 1:
        raise UsageError(
            f"The training images must differ. All {len(splits.train.labels):,} are the same, "
            f"at {splits.image_shape[0]} × {splits.image_shape[1]} pixels."
        )
    is_new = np.array([key not in seen for key in _hashes(splits.test)])
    copies = np.flatnonzero(~is_new)
    if copies.size:
        first = f"x_test[{copies[0]}]"
        if splits.test_files:
            first = repr(str(splits.test_files[copies[0]]))
        print(
            f"Leaving {copies.size:,} held-out image(s), such as {first}, out of the score: "
            "they are copies of training images."
        )
    validation = splits.validation
    if validation is not None:
        validation = validation.subset(np.array([key not in seen for key in _hashes(validation)]))
        if not len(validation.labels):
            validation = None
    return dataclasses.replace(
        splits,
        test=splits.test.subset(is_new),
        test_files=tuple(itertools.compress(splits.test_files, is_new)),
        validation=validation,
    )


def _hashes(split: Split) -> Iterator[int]:
    """Yields a hash of each image, which is the same whether it is held as uint8 or float32."""
    for start in range(0, len(split.labels), _HASHED_AT_ONCE):
        images = split.images[start : start + _HASHED_AT_ONCE]
        steps = images * np.float32(_STEPS_IN_A_LEVEL)
        if images.dtype != np.uint8:
            steps *= EIGHT_BITS
        for image in np.rint(steps) + 0.0:  # The sum turns -0.0 into 0.0.
            yield hash(image.tobytes())
