"""The data and the commands of the work directories in `stored/format_4/workdirs`.

Never change them: the directories hold a hash of this data.
"""

import pathlib

import numpy as np
from PIL import Image
from sklearn import datasets

_ADAM = ["--model=logistic", "--optimizer=adam", "--learning_rate=0.05", "--batch_size=16"]
_CYCLE = ["--model=logistic", "--optimizer=sgd", "--schedule=fractal", "--learning_rate=0.1"]
FLAGS = {
    "eight_bit": ["--image_dir=images", *_ADAM],
    "transparent": ["--image_dir=images", *_ADAM, "--augment=none"],
    "deep": ["--image_dir=images", *_ADAM],
    "floats": ["--data_file=data.npz", *_ADAM],
    "above_one": ["--data_file=data.npz", *_ADAM, "--augment=shift"],
    "stopped": ["--data_file=data.npz", *_CYCLE, "--batch_size=48", "--augment=none"],
}


def write(name):
    """Writes the data of one run, and `images` to predict on, into the current directory."""
    digits = datasets.load_digits()
    levels = digits.images[:60]
    labels = digits.target[:60] % 2
    for number, (image, label) in enumerate(zip(levels, labels, strict=True)):
        folder = pathlib.Path("images", ("even", "odd")[label])
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(_pixels(name, image)).save(folder / f"{number}.png")
    values = levels / 17
    if name == "above_one":
        values[0, 0, 0] = 1.02
    np.savez(
        "data.npz", x_train=values[:48], y_train=labels[:48], x_test=values[48:], y_test=labels[48:]
    )


def _pixels(name, image):
    """Returns a digit's values in the kind of file that the run of that name was trained on."""
    if name == "deep":
        return (image * 250).astype("uint16")
    grey = (image * 15).astype("uint8")
    if name == "transparent":
        return np.dstack([np.full_like(grey, 250), grey])
    return grey
