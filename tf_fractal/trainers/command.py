"""The `tf-fractal` command."""

import os
import sys
from collections.abc import Sequence

from absl import flags

import tf_fractal
from tf_fractal.trainers import UsageError, prediction
from tf_fractal.trainers.training import cli, settings

_USAGE = """\
tf-fractal train --image_dir=FOLDER --workdir=RUN
    Trains on a folder that has one subfolder of pictures for each class. Run it again to resume.
    `tf-fractal train --help` lists the other flags.

tf-fractal predict RUN PATH...
    Prints a line for each picture, or each picture in a folder: its path, class and probability."""

_HELP = {"-h", "--help", "--helpfull", "help"}
_OWN_FLAGS = {
    "model": (str, f"{', '.join(settings.NETWORKS)}, or a .keras file to fine-tune."),
    "width": (int, "The size of convnet and resnet; twice the width takes four times as long."),
    "pixels": (settings.PIXELS, "What a .keras file takes; by default, what works best."),
    "image_dir": (str, "A folder of pictures with one subfolder for each class."),
    "augment": (settings.AUGMENTATIONS, f"{cli.AUGMENT_HELP} Default: none."),
    "epochs": (int, "Passes over the data; by default from 5 to 40, more for fewer pictures."),
}


def main(arguments: Sequence[str]) -> int:
    try:
        return cli.guarded(lambda: _run(*arguments))
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return cli.EXIT_USAGE


def _run(name: str | None = None, *arguments: str) -> int:
    if name is None:
        raise UsageError("Give a command: train or predict. `tf-fractal --help` describes them.")
    if name == "train":
        return _train(arguments)
    if name == "--version":
        print(tf_fractal.__version__)
    elif name in _HELP or (name == "predict" and len(arguments) == 1 and arguments[0] in _HELP):
        print(_USAGE)
    elif name != "predict":
        raise UsageError(f"The command must be train or predict. Received: {name!r}")
    elif len(arguments) < 2 or arguments[0].startswith("--"):
        raise UsageError("Give a work directory, then pictures: tf-fractal predict RUN PATH...")
    else:
        return 0 if prediction.print_classes(arguments[0], arguments[1:]) else cli.EXIT_USAGE
    return 0


def _train(arguments: Sequence[str]) -> int:
    values = flags.FlagValues()
    cli.define({"": settings.own_settings()}, values, **_OWN_FLAGS)
    if any(argument in _HELP and argument.startswith("-") for argument in arguments):
        print(_USAGE.splitlines()[0], values.module_help(sys.argv[0]).split("\n", 2)[2], sep="\n")
        return 0
    try:
        rest = values(["train", *arguments])
    except flags.Error as error:
        raise UsageError(f"{error}") from None
    cli.refuse_arguments(rest)
    given = {name: value for name, value in values.flag_values_dict().items() if value is not None}
    if not given.keys() & {"image_dir", "data_file", "data_dir"}:
        raise UsageError(
            "Give --image_dir: a folder with one subfolder of pictures for each class."
        )
    return cli.train(rest, settings.own_settings(**given))
