"""Trains a ResNet on CIFAR-10, or your own images. The defaults are the paper's large-batch run."""

import pathlib
import sys

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent.parent))

import _tf_fractal_start


def main() -> None:
    """Defines the trainer's flags with this dataset's defaults, and runs it."""
    _tf_fractal_start.prepare()  # This must come before any import that loads TensorFlow.
    from absl import app

    from tf_fractal.trainers.training import cli

    cli.define_flags("cifar10")
    app.run(lambda argv: cli.run(argv, "cifar10"))


if __name__ == "__main__":
    main()
