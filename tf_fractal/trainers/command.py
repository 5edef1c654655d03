"""The `tf-fractal` command."""

import os
import sys
from collections.abc import Sequence

from absl import flags

import tf_fractal
from tf_fractal.trainers import UsageError, comparison, prediction
from tf_fractal.trainers.training import cli, settings

_USAGE = """\
tf-fractal train --image_dir=FOLDER --workdir=RUN
    Trains on a folder that has one subfolder of pictures for each class. Run it again to resume.
    `tf-fractal train --help` lists the other flags.

tf-fractal predict RUN PATH...
    Prints a line for each picture, or each picture in a folder: its path, class and probability.

tf-fractal compare RUN... [--plot=compare.png]
    Prints one table of finished runs, with the flags in which they differ, and draws one plot."""

_HELP = {"-h", "--help", "--helpfull", "help"}
_OWN_FLAGS = {
    "model": (str, f"{', '.join(settings.NETWORKS)}, or a .keras file to fine-tune."),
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
        raise UsageError(
            "Give a command: train, predict or compare. `tf-fractal --help` describes them."
        )
    if name == "train":
        return _train(arguments)
    asks_for_help = len(arguments) == 1 and arguments[0] in _HELP
    if name == "--version":
        print(tf_fractal.__version__)
    elif name in _HELP or (name in ("predict", "compare") and asks_for_help):
        print(_USAGE)
    elif name == "compare":
        _compare(arguments)
    elif name != "predict":
        raise UsageError(f"The command must be train, predict or compare. Received: {name!r}")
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
    rest = _parse(values, "train", arguments)
    cli.refuse_arguments(rest)
    given = {name: value for name, value in values.flag_values_dict().items() if value is not None}
    if not given.keys() & {"image_dir", "data_file", "data_dir"}:
        raise UsageError(
            "Give --image_dir: a folder with one subfolder of pictures for each class."
        )
    return cli.train(rest, settings.own_settings(**given))


def _compare(arguments: Sequence[str]) -> None:
    values = flags.FlagValues()
    flags.DEFINE_string("plot", "compare.png", "Where to draw the curves.", flag_values=values)
    _, *runs = _parse(values, "compare", arguments)
    comparison.compare(runs, values.plot)


def _parse(values: flags.FlagValues, name: str, arguments: Sequence[str]) -> list[str]:
    """Sets the flags, and returns the command's name and the arguments that are no flags."""
    try:
        return values([name, *arguments])
    except flags.Error as error:
        raise UsageError(f"{error}") from None
