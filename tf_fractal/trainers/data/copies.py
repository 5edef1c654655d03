"""Removes held-out images that are copies of training images, since they inflate the score."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.pixels import EIGHT_BITS
from tf_fractal.trainers.data.splits import Split, Splits

_HASH_BATCH_SIZE = 32
_STEPS_PER_LEVEL = 256  # Pixels are compared after rounding to 1/256 of an 8-bit level.


def remove(splits: Splits) -> Splits:
    """Returns `splits` without the held-out copies, and prints a line if the test split had any.

    The test split may end up empty. A validation split that ends up empty becomes None.

    Raises:
        UsageError: If all the training images are the same.
    """
    train_hashes = set(_image_hashes(splits.train))
    if len(train_hashes) == 1:
        height, width, _ = splits.image_shape
        raise UsageError(
            f"The training images must differ. All {len(splits.train.labels):,} are the same, "
            f"at {height} × {width} pixels."
        )

    is_new = _is_new(splits.test, train_hashes)
    if not is_new.all():
        _report_copies(splits, np.flatnonzero(~is_new))

    validation = splits.validation
    if validation is not None:
        validation = validation.subset(_is_new(validation, train_hashes))
        if len(validation.labels) == 0:
            validation = None

    return dataclasses.replace(
        splits,
        test=splits.test.subset(is_new),
        test_files=tuple(itertools.compress(splits.test_files, is_new)),
        validation=validation,
    )


def _is_new(split: Split, train_hashes: set[int]) -> NDArray[np.bool_]:
    """Returns, for each image, whether it differs from every training image."""
    return np.array([image_hash not in train_hashes for image_hash in _image_hashes(split)])


def _report_copies(splits: Splits, indices: NDArray[np.intp]) -> None:
    if splits.test_files:
        example = repr(str(splits.test_files[indices[0]]))
    else:
        example = f"x_test[{indices[0]}]"
    print(
        f"Leaving {len(indices):,} held-out image(s), such as {example}, out of the score: "
        "they are copies of training images."
    )


def _image_hashes(split: Split) -> Iterator[int]:
    """Yields a hash of each image, which is the same whether it is held as uint8 or float32."""
    for start in range(0, len(split.labels), _HASH_BATCH_SIZE):
        images = split.images[start : start + _HASH_BATCH_SIZE]
        steps = images * np.float32(_STEPS_PER_LEVEL)
        if images.dtype != np.uint8:
            steps *= EIGHT_BITS
        rounded = np.rint(steps) + 0.0  # Adding zero turns -0.0 into 0.0.
        for image in rounded:
            yield hash(image.tobytes())
