"""Trains a ResNet on CIFAR-10, or your own images. The defaults are the paper's large-batch run."""

import pathlib
import sys

from absl import app, flags

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent.parent))

from examples.training import cli


def main() -> None:
    width = flags.DEFINE_integer("width", 64, "Filters in the first stage; 64 is ResNet-18.")
    cli.define_flags("resnet")
    app.run(lambda argv: cli.run(argv, "resnet", width=width.value))


if __name__ == "__main__":
    main()
