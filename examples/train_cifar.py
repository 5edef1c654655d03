"""Trains a pre-activation ResNet on CIFAR-10. The defaults are the paper's large-batch run."""

import pathlib
import sys

from absl import app, flags

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent.parent))

from examples.training import cli

WIDTH = flags.DEFINE_integer("width", 64, "Filters in the first stage; 64 is ResNet-18.")
cli.define_flags("resnet")

if __name__ == "__main__":
    app.run(lambda argv: cli.run(argv, "resnet", width=WIDTH.value))
