"""Trains on MNIST. The defaults are the paper's logistic regression, or its small CNN."""

import pathlib
import sys

from absl import app, flags

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent.parent))

from examples.training import cli

MODELS = ("logistic", "cnn")
MODEL = flags.DEFINE_enum("model", "logistic", MODELS, "The experiment, which sets the defaults.")
cli.define_flags(*MODELS)

if __name__ == "__main__":
    app.run(lambda argv: cli.run(argv, MODEL.value))
