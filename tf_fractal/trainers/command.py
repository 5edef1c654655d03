"""Runs the `tf-fractal` command: `train`, `predict` or `compare`.

argparse chooses the sub-command and prints the help. absl's own parser then reads the flags, so
that they behave as in the scripts: argparse would refuse `--reverse=false`, and would not suggest
the right name for a misspelt flag.
"""

import argparse
import functools
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from absl import flags
from absl.flags import argparse_flags

import tf_fractal
from tf_fractal.trainers import UsageError, comparison, prediction
from tf_fractal.trainers.training import cli, settings

_EXAMPLES = """\
examples:
  tf-fractal train --image_dir=pets --workdir=runs/pets
  tf-fractal predict runs/pets new.jpg more_images/
  tf-fractal compare runs/*"""

# The help of the flags that mean something else here than in the paper's scripts.
_TRAIN_HELP_TEXTS = {
    "model": f"{', '.join(settings.NETWORKS)}, or a .keras file to fine-tune.",
    "image_dir": "A folder of images with one subfolder for each class.",
    "augment": f"{settings.FLAGS['augment'].help_text} Default: none.",
    "epochs": "Passes over the data; by default from 5 to 40, more for fewer images.",
}
_PREDICT_HINT = "Give a work directory, then images: tf-fractal predict RUN PATH..."


class _Parser(argparse_flags.ArgumentParser):
    """Raises a `UsageError` that ends in `hint`, where argparse would exit with status 2."""

    def __init__(self, hint: str = "", **options: Any) -> None:
        super().__init__(
            inherited_absl_flags=None,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **options,
        )
        self._hint = hint

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. {self._hint}")


def main(arguments: Sequence[str]) -> int:
    """Runs the command with the arguments that follow its name, and returns the exit status."""
    try:
        return cli.run_command(lambda: _run(arguments))
    except BrokenPipeError:
        # The reader, such as `head`, has closed the pipe. Python's last flush must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return cli.EXIT_USAGE


def _run(arguments: Sequence[str]) -> int:
    parser = _Parser(
        prog="tf-fractal",
        description="Trains image classifiers, applies them, and compares their runs.",
        epilog=_EXAMPLES,
        hint="Give a command: train, predict or compare. `tf-fractal --help` describes them.",
    )
    parser.add_argument("--version", action="version", version=tf_fractal.__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_train(commands)
    _add_predict(commands)
    _add_compare(commands)
    try:
        parsed, unparsed = parser.parse_known_args(list(arguments))
    except SystemExit:  # argparse has printed the help or the version.
        return cli.EXIT_SUCCESS
    return parsed.run(parsed, unparsed)


def _add_train(commands: Any) -> None:
    values = flags.FlagValues()
    cli.define({"": settings.own_settings()}, values, _TRAIN_HELP_TEXTS, program="flags")
    summary = "Trains on a folder with a subfolder for each class. Run it again to resume."
    parser = commands.add_parser(
        "train",
        usage="%(prog)s --image_dir=FOLDER --workdir=RUN [flags]",
        help=summary,
        description=summary,
        epilog=values.module_help("flags").strip(),
    )
    parser.set_defaults(run=functools.partial(_train, values))


def _train(values: flags.FlagValues, _: argparse.Namespace, unparsed: list[str]) -> int:
    positional = _parse_flags(values, unparsed)
    given = cli.given_flags(values, positional)
    if given.keys().isdisjoint(["image_dir", "data_file", "data_dir"]):
        raise UsageError("Give --image_dir: a folder with one subfolder of images for each class.")
    return cli.train(settings.own_settings(**given))


def _add_predict(commands: Any) -> None:
    summary = "Prints a line for each image: its path, class and probability."
    parser = commands.add_parser(
        "predict",
        usage="%(prog)s RUN PATH...",
        help=summary,
        description=summary,
        hint=_PREDICT_HINT,
    )
    parser.add_argument("workdir", metavar="RUN", help="The --workdir of a finished run.")
    # A file's name may begin with a dash, so all that follows is a path.
    parser.add_argument(
        "paths", metavar="PATH", nargs=argparse.REMAINDER, help="An image, or a folder of images."
    )
    parser.set_defaults(run=_predict)


def _predict(parsed: argparse.Namespace, unparsed: list[str]) -> int:
    if unparsed or not parsed.paths:
        raise UsageError(_PREDICT_HINT)
    has_read_all = prediction.print_classes(parsed.workdir, parsed.paths)
    return cli.EXIT_SUCCESS if has_read_all else cli.EXIT_USAGE


def _add_compare(commands: Any) -> None:
    values = flags.FlagValues()
    flags.DEFINE_string(
        "plot", "compare.png", "Where to draw the curves.", flag_values=values, module_name="flags"
    )
    summary = "Tabulates finished runs by the flags in which they differ, and plots them."
    parser = commands.add_parser(
        "compare",
        usage="%(prog)s RUN... [--plot=compare.png]",
        help=summary,
        description=summary,
        epilog=values.module_help("flags").strip(),
    )
    parser.set_defaults(run=functools.partial(_compare, values))


def _compare(values: flags.FlagValues, _: argparse.Namespace, unparsed: list[str]) -> int:
    workdirs = _parse_flags(values, unparsed)
    comparison.compare(workdirs, values.plot)
    return cli.EXIT_SUCCESS


def _parse_flags(values: flags.FlagValues, arguments: Sequence[str]) -> list[str]:
    """Sets the flags in `values`, and returns the arguments that are not flags."""
    try:
        _, *positional = values(["tf-fractal", *arguments])
    except flags.Error as error:
        raise UsageError(str(error)) from None
    return positional
