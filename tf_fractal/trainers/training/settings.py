"""A training run's settings, and the paper's value for each."""

import dataclasses
import math
from typing import Any

from tf_fractal.trainers import UsageError

SCHEDULES = (
    *("fractal", "constant", "auto", "random", "spiky", "triangular", "silver"),
    *("fourth_kind", "composed", "anytime"),
)
DECAYS = ("none", "cosine")
OPTIMIZERS = ("sgd", "nesterov", "adam", "preconditioned")
ON_DIVERGENCE = ("stop", "raise", "warn", "recover")
STRATEGIES = ("mirrored", "multi_worker", "none")
AUGMENTATIONS = ("none", "shift", "mirror")
PIXELS = ("0-1", "0-255", "signed", "torch", "caffe")
NETWORKS = ("convnet", "logistic", "cnn", "resnet")
FINE_TUNED = "fine_tuned"
OWN = "own"
# Each script's default model comes first. The last lends its defaults to networks of your own.
PAPER_MODELS = {"mnist": ("logistic", "cnn"), "cifar10": ("resnet",)}
DATASETS = tuple(PAPER_MODELS)

# With no --epochs, a run sees about this many pictures, within these limits on its epochs.
_PICTURES_SEEN, _FEWEST_EPOCHS, _MOST_EPOCHS = 40_000, 5, 40

_RANGES = {
    "batch_size": (1, 2**31 - 1),
    "epochs": (1, 2**31 - 1),
    "steps": (1, 2**31 - 1),
    "seed": (0, 2**31 - 1),
    "cpu_replicas": (1, 64),
    "width": (1, 1024),
    "micro_batch_size": (1, 2**31 - 1),
    "image_size": (1, 4096),
    "linear_warmup_steps": (0, 2**31 - 1),
    "curvature_every": (1, 2**31 - 1),
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """One field for each flag, and `changed`: the flags that depart from their defaults."""

    model: str
    learning_rate: float
    cycle_length: int
    epochs: int | None  # None follows the number of examples.
    batch_size: int | None = None  # None is the full batch.
    steps: int | None = None
    seed: int = 0
    data_dir: str | None = None
    data_file: str | None = None
    workdir: str | None = None
    schedule: str = "fractal"
    min_curvature: float = 0.05
    max_curvature: float = 1.0
    reverse: bool = False
    max_cycle_length: int | None = None
    slow_step_every: int | None = None
    warmup_steps: int = 0
    initial_step: int = 0
    optimizer: str = "sgd"
    momentum: float | None = None
    strategy: str = "mirrored"
    cpu_replicas: int | None = None
    width: int = 64
    micro_batch_size: int | None = None
    mixed_precision: bool = False
    jit_compile: bool = False
    image_dir: str | None = None
    image_size: int | None = None
    deterministic: bool = False
    on_divergence: str = "stop"
    augment: str | None = "none"  # None is "none", unless a run begun before format 4 goes on.
    keep_best: bool = False
    pixels: str | None = None
    dataset: str = "mnist"
    fine_tune: bool = False
    linear_warmup_steps: int = 0
    decay: str = "none"
    curvature_every: int | None = None
    changed: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    def __post_init__(self) -> None:
        if self.model not in NETWORKS and not self.model.endswith(".keras"):
            raise UsageError(
                f"--model must be one of {', '.join(NETWORKS)}, or a .keras file. "
                f"Received: {self.model!r}"
            )
        if self.pixels is not None and self.model in NETWORKS:
            raise UsageError(f"--pixels={self.pixels} applies only to a .keras file as --model.")
        if self.mixed_precision and self.model not in NETWORKS:
            raise UsageError("--mixed_precision does not apply to a .keras file as --model.")
        for name, (low, high) in _RANGES.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise UsageError(f"--{name} must be from {low} to {high}. Received: {value}")
        for name in ("data_dir", "data_file", "image_dir", "workdir"):
            if getattr(self, name) == "":
                raise UsageError(f"--{name} must be a path. Received an empty one.")
        for name in ("data_file", "image_dir", "workdir", "model"):
            path = getattr(self, name)
            if "://" in (path or ""):
                raise UsageError(f"--{name} must be a local or mounted path. Received: {path!r}")
        if self.image_dir is not None and self.data_file is not None:
            raise UsageError(
                "Give --image_dir or --data_file, not both. "
                f"Received: --image_dir={self.image_dir!r} --data_file={self.data_file!r}"
            )
        if self.image_size is not None and self.image_dir is None:
            raise UsageError(f"--image_size={self.image_size} applies only to --image_dir.")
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
        if self.schedule == "auto" and (self.optimizer in ("nesterov", "adam") or self.momentum):
            raise UsageError(
                "--schedule=auto needs --optimizer=sgd or preconditioned, with no --momentum. "
                f"Received: --optimizer={self.optimizer} --momentum={self.momentum}"
            )
        if self.schedule == "auto" and self.optimizer == "sgd" and self.shapes_base_rate:
            raise UsageError(
                "On --optimizer=sgd, --schedule=auto warms up and decays by itself, so leave "
                "--linear_warmup_steps and --decay out. Received: "
                f"--linear_warmup_steps={self.linear_warmup_steps} --decay={self.decay}"
            )
        if self.cpu_replicas is not None and self.strategy != "mirrored":
            raise UsageError(
                f"--cpu_replicas needs --strategy=mirrored. Received: --strategy={self.strategy}"
            )

    @property
    def network(self) -> str:
        if self.model in NETWORKS:
            return self.model
        return FINE_TUNED if self.fine_tune else OWN

    @property
    def shapes_base_rate(self) -> bool:
        return self.linear_warmup_steps > 0 or self.decay != "none"

    def flags(self) -> dict[str, Any]:
        values = dataclasses.asdict(self)
        del values["changed"]
        return values

    def batch_size_for(self, examples: int) -> int:
        return min(self.batch_size or examples, examples)

    def steps_for(self, examples: int) -> int:
        usual = min(max(round(_PICTURES_SEEN / examples), _FEWEST_EPOCHS), _MOST_EPOCHS)
        per_epoch = math.ceil(examples / self.batch_size_for(examples))
        return self.steps or (self.epochs or usual) * per_epoch


_PRECONDITIONED = {"optimizer": "preconditioned", "schedule": "auto", "learning_rate": 1.0}
PAPER: dict[str, dict[str, Any]] = {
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
_USUAL_RATES = {"sgd": 0.05, "nesterov": 0.01, "adam": 0.001}
_CYCLE_FLAGS = (
    *("min_curvature", "max_curvature", "cycle_length", "reverse", "max_cycle_length"),
    *("slow_step_every", "warmup_steps", "initial_step"),
)


def paper_settings(model: str, **changes: Any) -> Settings:
    """Returns the paper's experiment on `model`, with `changes`."""
    dataset = changes.get("dataset", _usual_dataset(model))
    defaults = dict(PAPER.get(model) or PAPER[PAPER_MODELS[dataset][-1]], dataset=dataset)
    optimizer = changes.get("optimizer", "sgd")
    has_momentum = optimizer != "sgd" or changes.get("momentum")
    if optimizer == "preconditioned":
        defaults.update(_PRECONDITIONED)
    elif has_momentum and changes.keys().isdisjoint(_CYCLE_FLAGS):
        defaults["schedule"] = "constant"  # A cycle on top of momentum does harm.
    if optimizer == "adam":  # The paper's rates are for SGD, and far too large for Adam.
        defaults["learning_rate"] = _USUAL_RATES["adam"]
    return _with_changes(model, defaults, changes)


OWN_PICTURES: dict[str, Any] = {
    **_PRECONDITIONED,
    "cycle_length": 8,
    "batch_size": 32,
    "epochs": None,
    "width": 16,
    "augment": None,
    "keep_best": True,
    "fine_tune": True,
    "on_divergence": "recover",
}


def own_settings(model: str = "convnet", **changes: Any) -> Settings:
    """Returns what suits a few thousand pictures on a laptop, with `changes`."""
    defaults = dict(OWN_PICTURES, dataset=_usual_dataset(model))
    if (optimizer := changes.get("optimizer")) in _USUAL_RATES:
        defaults.update(schedule="constant", learning_rate=_USUAL_RATES[optimizer])
    return _with_changes(model, defaults, changes)


def _usual_dataset(model: str) -> str:
    return "cifar10" if model in PAPER_MODELS["cifar10"] else "mnist"


def _with_changes(model: str, defaults: dict[str, Any], changes: dict[str, Any]) -> Settings:
    usual = {field.name: field.default for field in dataclasses.fields(Settings)} | defaults
    changed = tuple(sorted(name for name, value in changes.items() if value != usual[name]))
    return Settings(model=model, changed=changed, **{**defaults, **changes})
