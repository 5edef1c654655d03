"""Connects the trainers to the command line: absl flags going in, and exit statuses coming out."""

import io
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from absl import flags, logging
from PIL import Image

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.training import settings, trainer
from tf_fractal.trainers.training.settings import Settings

EXIT_SUCCESS = 0
EXIT_USAGE = 1
EXIT_DIVERGED = 3
EXIT_INTERRUPTED = 130

_DEFINE_BY_TYPE: dict[type, Callable[..., Any]] = {
    str: flags.DEFINE_string,
    float: flags.DEFINE_float,
    int: flags.DEFINE_integer,
    bool: flags.DEFINE_boolean,
}


def define_flags(dataset: str) -> None:
    """Defines the global absl flags of the script that runs the paper's experiment on `dataset`."""
    models = settings.PAPER_MODELS[dataset]
    presets = {model: settings.paper_settings(model, dataset=dataset) for model in models}
    model_help = f"{settings.FLAGS['model'].help_text} Default: {models[0]}."
    define(presets, flags.FLAGS, help_texts={"model": model_help})


def define(
    presets: Mapping[str, Settings],
    values: flags.FlagValues,
    help_texts: Mapping[str, str] | None = None,
    program: str | None = None,
) -> None:
    """Defines an absl flag for each field of `Settings`.

    Each flag is None until the user gives it, because its default depends on other flags.

    Args:
        presets: The default settings for each model, which `--help` shows.
        values: Where to define the flags.
        help_texts: Replacements for the help of some flags, by name.
        program: The name under which `--help` lists the flags. By default, the script's.
    """
    logging.set_verbosity(logging.WARNING)
    help_texts = help_texts or {}
    options: dict[str, Any] = {"flag_values": values, "module_name": program or sys.argv[0]}
    for name, flag in settings.FLAGS.items():
        help_text = help_texts.get(name, flag.help_text)
        if "Default:" not in help_text:
            help_text += _describe_default(presets, name)
        if flag.choices is not None:
            flags.DEFINE_enum(name, None, flag.choices, help_text, **options)
        else:
            _DEFINE_BY_TYPE[flag.value_type](name, None, help_text, **options)


def _describe_default(presets: Mapping[str, Settings], name: str) -> str:
    """Returns a sentence on a flag's default, for each model if they differ."""
    by_model = {model: getattr(preset, name) for model, preset in presets.items()}
    distinct = set(by_model.values())
    if distinct == {None}:
        return ""
    if len(distinct) == 1:
        return f" Default: {distinct.pop()}."
    parts = [f"{value} for {model}" for model, value in by_model.items() if value is not None]
    return f" Default: {', '.join(parts)}."


def given_flags(values: flags.FlagValues, positional: Sequence[str]) -> dict[str, Any]:
    """Returns the flags that the user gave, by name.

    Args:
        values: The parsed flags.
        positional: The arguments that were not flags. A trainer takes none.
    """
    if positional:
        raise UsageError(f"Every argument must be a flag. Received: {positional[0]!r}")
    return {name: values[name].value for name in settings.FLAGS if values[name].value is not None}


def run(argv: Sequence[str], dataset: str) -> int:
    """Trains as a script's flags say, and returns the exit status.

    Args:
        argv: What `absl.app.run` passes on: the script's name, and any argument that is no flag.
        dataset: The data set that `define_flags` was given.
    """

    def train_from_flags() -> int:
        given = given_flags(flags.FLAGS, argv[1:])
        given.setdefault("dataset", dataset)
        given.setdefault("model", settings.PAPER_MODELS[dataset][0])
        return train(settings.paper_settings(**given))

    return run_command(train_from_flags)


def train(run_settings: Settings) -> int:
    """Trains or resumes, and returns the exit status."""
    try:
        result = trainer.train(run_settings)
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again to resume.", file=sys.stderr)
        return EXIT_INTERRUPTED
    return EXIT_DIVERGED if result["diverged"] else EXIT_SUCCESS


def run_command(command: Callable[[], int]) -> int:
    """Returns the exit status of `command`. Bad flags or data get one line, with no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The terminal's encoding may lack the letters of a path.
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    # The image reader enforces a limit of its own.
    warnings.simplefilter("ignore", Image.DecompressionBombWarning)
    try:
        return command()
    except UsageError as error:
        print_error(error)
        return EXIT_USAGE
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED


def print_error(error: UsageError) -> None:
    """Prints an error as one line on standard error."""
    print("error:", *str(error).splitlines(), file=sys.stderr)
