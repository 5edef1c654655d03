"""Declares the trainers' flags, checks their values, and holds each command's defaults.

To add a flag, add one field to `Settings`:

    label_smoothing: float = _flag("How far to move each label towards uniform.", 0.0)

Every trainer then parses it, lists it in `--help` and records it in result.json, and the code that
needs it reads `settings.label_smoothing`. Give it the default under which training is as before,
so that existing work directories still resume. Describe it in `docs/trainers.md`.
`training/__init__.py` says where to look for its effect: for this flag, in `loss.py`.
"""

import dataclasses
import math
import typing
from typing import Any

from tf_fractal.trainers import UsageError

SCHEDULES = (
    "fractal",
    "constant",
    "auto",
    "random",
    "spiky",
    "triangular",
    "silver",
    "fourth_kind",
    "composed",
    "anytime",
)
DECAYS = ("none", "cosine")
OPTIMIZERS = ("sgd", "nesterov", "adam", "preconditioned")
ON_DIVERGENCE = ("stop", "raise", "warn", "recover")
STRATEGIES = ("mirrored", "multi_worker", "none")
AUGMENTATIONS = ("none", "shift", "mirror")
PIXELS = ("0-1", "0-255", "signed", "torch", "caffe")
NETWORKS = ("convnet", "logistic", "cnn", "resnet")
# What `Settings.network` calls a .keras file: with a new last layer, or as it is.
FINE_TUNED = "fine_tuned"
OWN = "own"
# The paper's models for each data set. The first is the script's default model, and the last lends
# its defaults to any model that the paper does not have.
PAPER_MODELS = {"mnist": ("logistic", "cnn"), "cifar10": ("resnet",)}
DATASETS = tuple(PAPER_MODELS)

MAX_INT32 = 2**31 - 1
_POSITIVE = (1, MAX_INT32)
_NON_NEGATIVE = (0, MAX_INT32)

# With no --epochs, a run sees about this many images, within these limits on its epochs.
_IMAGES_SEEN = 40_000
_FEWEST_EPOCHS = 5
_MOST_EPOCHS = 40


def _flag(
    help_text: str,
    default: Any = dataclasses.MISSING,
    *,
    choices: tuple[str, ...] | None = None,
    bounds: tuple[int, int] | None = None,
    identifies_run: bool = True,
) -> Any:
    """Returns a field of `Settings` that is also a flag. Its annotation gives the flag's type.

    Args:
        help_text: What `--help` says. The default is added to it.
        default: The value when neither the user nor a command's defaults give one.
        choices: The only values allowed.
        bounds: The least and the greatest value allowed.
        identifies_run: Whether another value makes another run, which may not resume this one.
    """
    metadata = {
        "help_text": help_text,
        "choices": choices,
        "bounds": bounds,
        "identifies_run": identifies_run,
    }
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True)
class Settings:
    """Holds the value of every flag. `paper_settings` and `own_settings` make one.

    The flags that say where the data and a model's file are do not identify a run, since the
    fingerprints of their contents do.

    Attributes:
        changed: The names of the flags that differ from the command's defaults. Every other field
            is a flag, which its help text describes.

    Raises:
        UsageError: If a value is out of range, or two flags conflict.
    """

    model: str = _flag(f"{', '.join(NETWORKS)}, or a .keras file. It sets the defaults.")
    learning_rate: float = _flag(
        "The base rate. For preconditioned, a multiple of its own step, by default 1."
    )
    cycle_length: int = _flag("T, in updates.")
    # None lets the number of examples decide.
    epochs: int | None = _flag("Passes over the data.", bounds=_POSITIVE, identifies_run=False)
    # None is the full batch.
    batch_size: int | None = _flag(
        "Examples in an update, over all replicas; logistic takes all by default.",
        None,
        bounds=_POSITIVE,
    )
    steps: int | None = _flag(
        "Updates to make; overrides --epochs.", None, bounds=_POSITIVE, identifies_run=False
    )
    seed: int = _flag(
        "Fixes the initial weights, the data order and dropout.", 0, bounds=_NON_NEGATIVE
    )
    data_dir: str | None = _flag("tensorflow-datasets' directory.", None, identifies_run=False)
    data_file: str | None = _flag(
        "A .npz file with x_train, y_train, x_test and y_test, to use instead.",
        None,
        identifies_run=False,
    )
    workdir: str | None = _flag(
        "For logs, checkpoints and results; by default, under runs/. Resumes.",
        None,
        identifies_run=False,
    )
    schedule: str = _flag("What multiplies the learning rate.", "fractal", choices=SCHEDULES)
    min_curvature: float = _flag("m: the largest multiplier is near 1/m.", 0.05)
    max_curvature: float = _flag("M: the smallest multiplier is near 1/M.", 1.0)
    reverse: bool = _flag("Take the largest step last.", False)
    max_cycle_length: int | None = _flag("Double the fractal cycle until it has this length.", None)
    slow_step_every: int | None = _flag(
        "Add a step of 1/M after every so many fractal steps.", None
    )
    warmup_steps: int = _flag("Updates at the smallest rate before the first cycle.", 0)
    initial_step: int = _flag("Start this many updates into the schedule.", 0)
    optimizer: str = _flag("preconditioned needs no tuning.", "sgd", choices=OPTIMIZERS)
    momentum: float | None = _flag(
        "By default 0 for sgd, and 0.9 for nesterov and for Adam's beta_1.", None
    )
    strategy: str = _flag(
        "mirrored uses every GPU; multi_worker reads TF_CONFIG.",
        "mirrored",
        choices=STRATEGIES,
        identifies_run=False,
    )
    cpu_replicas: int | None = _flag(
        "Mirror over this many logical CPUs instead.", None, bounds=(1, 64), identifies_run=False
    )
    width: int = _flag(
        "The size of convnet and resnet; twice the width takes four times as long.",
        64,
        bounds=(1, 1024),
    )
    micro_batch_size: int | None = _flag(
        "The most examples that a replica holds at once; by default, what fits.",
        None,
        bounds=_POSITIVE,
    )
    mixed_precision: bool = _flag("Compute in float16, with loss scaling.", False)
    jit_compile: bool = _flag("Compile the gradient with XLA.", False)
    image_dir: str | None = _flag(
        "A folder of images with one subfolder for each class, to use instead.",
        None,
        identifies_run=False,
    )
    image_size: int | None = _flag(
        "The longer side to which --image_dir is scaled; by default at most 64.",
        None,
        bounds=(1, 4096),
        identifies_run=False,
    )
    deterministic: bool = _flag(
        "Use only kernels that repeat exactly, which are slower.", False, identifies_run=False
    )
    on_divergence: str = _flag(
        "recover goes back and lowers the rate.",
        "stop",
        choices=ON_DIVERGENCE,
        identifies_run=False,
    )
    # None means "none", except that a run begun before format 4 keeps what it had.
    augment: str | None = _flag(
        "Shift images at random; mirror also flips them. Only if that changes no label.",
        "none",
        choices=AUGMENTATIONS,
    )
    keep_best: bool = _flag(
        "Save the weights of the epoch with the best held-out score.", False, identifies_run=False
    )
    pixels: str | None = _flag(
        "What a .keras file takes; by default, what it seems to.", None, choices=PIXELS
    )
    dataset: str = _flag(
        "What to download, unless other data is given.",
        "mnist",
        choices=DATASETS,
        identifies_run=False,
    )
    fine_tune: bool = _flag(
        "Give a .keras file a new last layer; otherwise it is trained as it is.",
        False,
        identifies_run=False,
    )
    linear_warmup_steps: int = _flag(
        "Updates over which the base rate rises from near zero.", 0, bounds=_NON_NEGATIVE
    )
    decay: str = _flag(
        "cosine lowers the base rate to zero by the end of the run.", "none", choices=DECAYS
    )
    curvature_every: int | None = _flag(
        "Chart the curvature every so many cycles; by default, never.",
        None,
        bounds=_POSITIVE,
        identifies_run=False,
    )
    changed: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    def __post_init__(self) -> None:
        self._check_model()
        self._check_bounds()
        self._check_paths()
        self._check_optimizer()
        if self.cpu_replicas is not None and self.strategy != "mirrored":
            raise UsageError(
                f"--cpu_replicas needs --strategy=mirrored. Received: --strategy={self.strategy}"
            )

    @property
    def network(self) -> str:
        """The name of a built-in network, or else `FINE_TUNED` or `OWN`."""
        if self.model in NETWORKS:
            return self.model
        if self.fine_tune:
            return FINE_TUNED
        return OWN

    @property
    def has_warmup_or_decay(self) -> bool:
        """Whether the base rate changes during the run."""
        return self.linear_warmup_steps > 0 or self.decay != "none"

    def flags(self) -> dict[str, Any]:
        """Returns each flag's value, by name."""
        return {name: getattr(self, name) for name in FLAGS}

    def batch_size_for(self, examples: int) -> int:
        """Returns the batch size on a training set of this many examples."""
        if self.batch_size is None:
            return examples
        return min(self.batch_size, examples)

    def steps_for(self, examples: int) -> int:
        """Returns the number of updates to make on a training set of this many examples."""
        if self.steps is not None:
            return self.steps
        epochs = self.epochs
        if epochs is None:
            epochs = round(_IMAGES_SEEN / examples)
            epochs = min(max(epochs, _FEWEST_EPOCHS), _MOST_EPOCHS)
        return epochs * math.ceil(examples / self.batch_size_for(examples))

    def _check_model(self) -> None:
        is_built_in = self.model in NETWORKS
        if not is_built_in and not self.model.endswith(".keras"):
            raise UsageError(
                f"--model must be one of {', '.join(NETWORKS)}, or a .keras file. "
                f"Received: {self.model!r}"
            )
        if self.pixels is not None and is_built_in:
            raise UsageError(f"--pixels={self.pixels} applies only to a .keras file as --model.")
        if self.mixed_precision and not is_built_in:
            raise UsageError("--mixed_precision does not apply to a .keras file as --model.")

    def _check_bounds(self) -> None:
        for name, value in self.flags().items():
            bounds = FLAGS[name].bounds
            if bounds is None or value is None:
                continue
            low, high = bounds
            if not low <= value <= high:
                raise UsageError(f"--{name} must be from {low} to {high}. Received: {value}")

    def _check_paths(self) -> None:
        for name in ("data_dir", "data_file", "image_dir", "workdir"):
            if getattr(self, name) == "":
                raise UsageError(f"--{name} must be a path. Received an empty one.")
        for name in ("data_file", "image_dir", "workdir", "model"):
            path = getattr(self, name)
            if path is not None and "://" in path:
                raise UsageError(f"--{name} must be a local or mounted path. Received: {path!r}")
        if self.image_dir is not None and self.data_file is not None:
            raise UsageError(
                "Give --image_dir or --data_file, not both. "
                f"Received: --image_dir={self.image_dir!r} --data_file={self.data_file!r}"
            )
        if self.image_size is not None and self.image_dir is None:
            raise UsageError(f"--image_size={self.image_size} applies only to --image_dir.")

    def _check_optimizer(self) -> None:
        if not 0 < self.learning_rate < math.inf:
            raise UsageError(
                f"--learning_rate must be positive and finite. Received: {self.learning_rate}"
            )
        if self.momentum is not None and not 0 <= self.momentum < 1:
            raise UsageError(
                f"--momentum must be at least 0 and below 1. Received: {self.momentum}"
            )
        if self.optimizer == "preconditioned" and self.momentum:
            raise UsageError(
                "--optimizer=preconditioned has its own momentum, so leave --momentum out. "
                f"Received: {self.momentum}"
            )
        if self.schedule != "auto":
            return
        if self.optimizer in ("nesterov", "adam") or self.momentum:
            raise UsageError(
                "--schedule=auto needs --optimizer=sgd or preconditioned, with no --momentum. "
                f"Received: --optimizer={self.optimizer} --momentum={self.momentum}"
            )
        if self.optimizer == "sgd" and self.has_warmup_or_decay:
            raise UsageError(
                "On --optimizer=sgd, --schedule=auto warms up and decays by itself, so leave "
                "--linear_warmup_steps and --decay out. Received: "
                f"--linear_warmup_steps={self.linear_warmup_steps} --decay={self.decay}"
            )


class Flag(typing.NamedTuple):
    """Describes one flag: the type of its values, and the arguments that `_flag` was given."""

    value_type: type
    default: Any
    help_text: str
    choices: tuple[str, ...] | None
    bounds: tuple[int, int] | None
    identifies_run: bool


def _describe(field: dataclasses.Field[Any]) -> Flag:
    """Returns the flag that a field of `Settings` declares."""
    value_type: Any = field.type
    alternatives = typing.get_args(value_type)
    if alternatives:  # `int | None` is a flag of type `int`.
        value_type = alternatives[0]
    return Flag(value_type, field.default, **field.metadata)


FLAGS = {field.name: _describe(field) for field in dataclasses.fields(Settings) if field.metadata}

PAPER_DEFAULTS: dict[str, dict[str, Any]] = {
    "logistic": {
        "learning_rate": 0.5,
        "min_curvature": 0.0006,
        "max_curvature": 5.0,
        "cycle_length": 512,
        "reverse": True,
        "epochs": 512,
    },
    "cnn": {"learning_rate": 0.1, "cycle_length": 64, "batch_size": 1024, "epochs": 10},
    "resnet": {"learning_rate": 0.0125, "cycle_length": 8, "batch_size": 8192, "epochs": 200},
}
_PRECONDITIONED_DEFAULTS = {"optimizer": "preconditioned", "schedule": "auto", "learning_rate": 1.0}
_OWN_IMAGES_DEFAULTS: dict[str, Any] = {
    **_PRECONDITIONED_DEFAULTS,
    "cycle_length": 8,
    "batch_size": 32,
    "epochs": None,
    "width": 16,
    "augment": None,
    "keep_best": True,
    "fine_tune": True,
    "on_divergence": "recover",
}
_USUAL_RATES = {"sgd": 0.05, "nesterov": 0.01, "adam": 0.001}
_CYCLE_FLAGS = (
    "min_curvature",
    "max_curvature",
    "cycle_length",
    "reverse",
    "max_cycle_length",
    "slow_step_every",
    "warmup_steps",
    "initial_step",
)


def paper_settings(model: str, **changes: Any) -> Settings:
    """Returns the settings of the paper's experiment on `model`, with `changes` to its flags."""
    dataset = changes.get("dataset", _usual_dataset(model))
    paper_model = model if model in PAPER_DEFAULTS else PAPER_MODELS[dataset][-1]
    defaults = dict(PAPER_DEFAULTS[paper_model], dataset=dataset)
    optimizer = changes.get("optimizer", "sgd")
    has_momentum = optimizer != "sgd" or changes.get("momentum")
    asks_for_cycle = any(name in changes for name in _CYCLE_FLAGS)
    if optimizer == "preconditioned":
        defaults.update(_PRECONDITIONED_DEFAULTS)
    elif has_momentum and not asks_for_cycle:
        defaults["schedule"] = "constant"  # A cycle on top of momentum does harm.
    if optimizer == "adam":  # The paper's rates are for SGD, and far too large for Adam.
        defaults["learning_rate"] = _USUAL_RATES["adam"]
    return _with_changes(model, defaults, changes)


def own_settings(model: str = "convnet", **changes: Any) -> Settings:
    """Returns the settings of `tf-fractal train`, with `changes` to its flags.

    Its defaults suit a few thousand of the user's own images, on a laptop.
    """
    defaults = dict(_OWN_IMAGES_DEFAULTS, dataset=_usual_dataset(model))
    optimizer = changes.get("optimizer")
    if optimizer in _USUAL_RATES:
        defaults.update(schedule="constant", learning_rate=_USUAL_RATES[optimizer])
    return _with_changes(model, defaults, changes)


def _usual_dataset(model: str) -> str:
    return "cifar10" if model in PAPER_MODELS["cifar10"] else "mnist"


def _with_changes(model: str, defaults: dict[str, Any], changes: dict[str, Any]) -> Settings:
    """Returns settings from a command's `defaults`, and notes which `changes` depart from them."""
    changed = [
        name for name, value in changes.items() if value != defaults.get(name, FLAGS[name].default)
    ]
    values = defaults | changes
    return Settings(model=model, changed=tuple(sorted(changed)), **values)
