"""Trains on MNIST, or your own images. The defaults are the paper's logistic regression or CNN."""

import pathlib
import sys

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent.parent))

import _tf_fractal_start

MODELS = ("logistic", "cnn")


def main() -> None:
    _tf_fractal_start.prepare()
    from absl import app, flags

    from tf_fractal.trainers.training import cli

    model = flags.DEFINE_enum("model", "logistic", MODELS, "The model, which sets the defaults.")
    cli.define_flags(*MODELS)
    app.run(lambda argv: cli.run(argv, model.value))


if __name__ == "__main__":
    main()
