"""Trains a ResNet on CIFAR-10, or your own images. The defaults are the paper's large-batch run."""

import pathlib
import sys

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent.parent))

import _tf_fractal_start


def main() -> None:
    _tf_fractal_start.prepare()
    from absl import app, flags

    from tf_fractal.trainers.training import cli

    width = flags.DEFINE_integer("width", 64, "Filters in the first stage; 64 is ResNet-18.")
    cli.define_flags("resnet")
    app.run(lambda argv: cli.run(argv, "resnet", width=width.value))


if __name__ == "__main__":
    main()
