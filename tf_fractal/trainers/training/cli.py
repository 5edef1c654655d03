"""The trainers' flags and exit statuses."""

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

EXIT_USAGE, EXIT_DIVERGED, EXIT_INTERRUPTED = 1, 3, 130
AUGMENT_HELP = "Shift images at random; mirror also flips them. Only if that changes no label."

# A flag's type, or its choices, and its help.
_FLAGS: dict[str, tuple[Any, str]] = {
    "model": (str, f"{', '.join(settings.NETWORKS)}, or a .keras file. It sets the defaults."),
    "width": (int, "The size of convnet and resnet; twice the width takes four times as long."),
    "fine_tune": (bool, "Give a .keras file a new last layer; otherwise it is trained as it is."),
    "pixels": (settings.PIXELS, "What a .keras file takes; by default, what it seems to."),
    "dataset": (settings.DATASETS, "What to download, unless other data is given."),
    "data_dir": (str, "tensorflow-datasets' directory."),
    "data_file": (str, "A .npz file with x_train, y_train, x_test and y_test, to use instead."),
    "image_dir": (str, "A folder of pictures with one subfolder for each class, to use instead."),
    "image_size": (int, "The longer side to which --image_dir is scaled; by default at most 64."),
    "workdir": (str, "For logs, checkpoints and results; by default, under runs/. Resumes."),
    "schedule": (settings.SCHEDULES, "What multiplies the learning rate."),
    "learning_rate": (
        float,
        "The base rate. For preconditioned, a multiple of its own step, by default 1.",
    ),
    "min_curvature": (float, "m: the largest multiplier is near 1/m."),
    "max_curvature": (float, "M: the smallest multiplier is near 1/M."),
    "cycle_length": (int, "T, in updates."),
    "reverse": (bool, "Take the largest step last."),
    "max_cycle_length": (int, "Double the fractal cycle until it has this length."),
    "slow_step_every": (int, "Add a step of 1/M after every so many fractal steps."),
    "warmup_steps": (int, "Updates at the smallest rate before the first cycle."),
    "linear_warmup_steps": (int, "Updates over which the base rate rises from near zero."),
    "decay": (settings.DECAYS, "cosine lowers the base rate to zero by the end of the run."),
    "initial_step": (int, "Start this many updates into the schedule."),
    "optimizer": (settings.OPTIMIZERS, "preconditioned needs no tuning."),
    "momentum": (float, "By default 0 for sgd, and 0.9 for nesterov and for Adam's beta_1."),
    "on_divergence": (settings.ON_DIVERGENCE, "recover goes back and lowers the rate."),
    "curvature_every": (int, "Chart the curvature every so many cycles; by default, never."),
    "batch_size": (int, "Examples in an update, over all replicas; logistic takes all by default."),
    "micro_batch_size": (
        int,
        "The most examples that a replica holds at once; by default, what fits.",
    ),
    "epochs": (int, "Passes over the data."),
    "steps": (int, "Updates to make; overrides --epochs."),
    "seed": (int, "Fixes the initial weights, the data order and dropout."),
    "strategy": (settings.STRATEGIES, "mirrored uses every GPU; multi_worker reads TF_CONFIG."),
    "cpu_replicas": (int, "Mirror over this many logical CPUs instead."),
    "mixed_precision": (bool, "Compute in float16, with loss scaling."),
    "jit_compile": (bool, "Compile the gradient with XLA."),
    "deterministic": (bool, "Use only kernels that repeat exactly, which are slower."),
    "augment": (settings.AUGMENTATIONS, AUGMENT_HELP),
    "keep_best": (bool, "Save the weights of the epoch with the best held-out score."),
}
_DEFINE: dict[type, Any] = {
    str: flags.DEFINE_string,
    float: flags.DEFINE_float,
    int: flags.DEFINE_integer,
    bool: flags.DEFINE_boolean,
}


def define_flags(dataset: str) -> None:
    """Defines a script's flags. Each is None until given, since defaults follow the model."""
    usual = settings.PAPER_MODELS[dataset]
    presets = {model: settings.paper_settings(model, dataset=dataset) for model in usual}
    model_flag = {"model": (str, f"{_FLAGS['model'][1]} Default: {usual[0]}.")}
    define(presets, flags.FLAGS, **model_flag)


def define(presets: Mapping[str, Settings], values: flags.FlagValues, **more: Any) -> None:
    logging.set_verbosity(logging.WARNING)
    for name, (kind, text) in {**_FLAGS, **more}.items():
        if "Default:" not in text:
            text += _default_text(presets, name)
        # Listed under the script, so that --help shows them.
        where: dict[str, Any] = {"flag_values": values, "module_name": sys.argv[0]}
        if isinstance(kind, tuple):
            flags.DEFINE_enum(name, None, kind, text, **where)
        else:
            _DEFINE[kind](name, None, text, **where)


def _default_text(presets: Mapping[str, Settings], name: str) -> str:
    defaults = {model: getattr(preset, name) for model, preset in presets.items()}
    shown = {model: value for model, value in defaults.items() if value is not None}
    if len(set(defaults.values())) > 1:
        return f" Default: {', '.join(f'{v} for {model}' for model, v in shown.items())}."
    return f" Default: {next(iter(shown.values()))}." if shown else ""


def run(argv: Sequence[str], dataset: str) -> int:
    """Trains as a script's flags say, and returns the exit status."""
    given = {name: value for name in _FLAGS if (value := flags.FLAGS[name].value) is not None}
    given.setdefault("dataset", dataset)
    given.setdefault("model", settings.PAPER_MODELS[dataset][0])
    return guarded(lambda: train(argv, settings.paper_settings(**given)))


def train(argv: Sequence[str], chosen: Settings) -> int:
    refuse_arguments(argv)
    try:
        return EXIT_DIVERGED if trainer.train(chosen)["diverged"] else 0
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again to resume.", file=sys.stderr)
        return EXIT_INTERRUPTED


def refuse_arguments(argv: Sequence[str]) -> None:
    if len(argv) > 1:
        raise UsageError(f"Every argument must be a flag. Received: {argv[1]!r}")


def guarded(command: Callable[[], int]) -> int:
    """Runs a command, and turns bad flags or data into one line and an exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack a path's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # `photos` has its own limit.
    try:
        return command()
    except UsageError as error:
        print_error(error)
        return EXIT_USAGE
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED


def print_error(error: UsageError) -> None:
    print("error:", *str(error).splitlines(), file=sys.stderr)
