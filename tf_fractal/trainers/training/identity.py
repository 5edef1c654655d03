"""Decides which commands are the same run, and names each run's default directory.

A run's identity is a dict of all that decides its weights, apart from how long it lasts. A command
resumes the run in its work directory only if their identities agree.
"""

import hashlib
import json
import pathlib
import re
from typing import Any

from tf_fractal.trainers.data.splits import Splits
from tf_fractal.trainers.training.model_file import ModelFile
from tf_fractal.trainers.training.settings import FLAGS, NETWORKS, OWN, PAPER_DEFAULTS, Settings

Identity = dict[str, Any]

# The flags that identified a run in format 1. Never add to them: see `LATER_FLAG_DEFAULTS`.
_FIRST_FLAGS = (
    "model",
    "learning_rate",
    "cycle_length",
    "batch_size",
    "seed",
    "schedule",
    "min_curvature",
    "max_curvature",
    "reverse",
    "max_cycle_length",
    "slow_step_every",
    "warmup_steps",
    "initial_step",
    "optimizer",
    "momentum",
    "width",
    "micro_batch_size",
    "mixed_precision",
    "jit_compile",
)
# A run from before one of the other flags was added had that flag's default, and no record of it.
LATER_FLAG_DEFAULTS = {
    name: flag.default
    for name, flag in FLAGS.items()
    if flag.identifies_run and name not in _FIRST_FLAGS
}

# How a message names the entries that are not flags.
_LABELS = {
    "replicas": "--strategy or --cpu_replicas (replicas)",
    "decay_steps": "--steps or --epochs (the decay's length in updates)",
}
_DATA_DIFFERS = (
    "the training images or their classes differ "
    "(see --image_dir, --image_size, --data_file or --data_dir)"
)
_DIGEST_LENGTH = 6
_MAX_LABEL_LENGTH = 120


def of_run(
    settings: Settings, splits: Splits, replicas: int, model_file: ModelFile | None
) -> Identity:
    """Returns the identity of a run.

    Args:
        settings: Its flags.
        splits: Its data.
        replicas: The number of replicas that share each batch.
        model_file: The .keras file that it starts from, if any.
    """
    examples = len(splits.train.labels)
    run = {name: value for name, value in settings.flags().items() if FLAGS[name].identifies_run}
    run["batch_size"] = settings.batch_size_for(examples)
    run["replicas"] = replicas
    run["data"] = splits.fingerprint()
    # Batch normalisation and dropout depend on how a batch is divided; logistic has neither.
    if settings.model == "logistic":
        del run["replicas"]
        del run["micro_batch_size"]
    # XLA draws other dropout masks, and of the paper's networks only cnn has dropout.
    if settings.model != "cnn":
        del run["jit_compile"]
    if model_file is not None:
        run["model"] = model_file.fingerprint
    if settings.network == OWN:
        run["model"] += ", with --nofine_tune"
    if settings.decay != "none":
        run["decay_steps"] = settings.steps_for(examples)
    return run


def describe_differences(before: Identity, now: Identity) -> str:
    """Returns how the entries of both identities differ, in words. It is empty if none does."""
    differences = []
    for name, value in now.items():
        if name not in before or before[name] == value:
            continue
        if name == "data":
            differences.append(_DATA_DIFFERS)
        else:
            label = _LABELS.get(name, f"--{name}")
            differences.append(f"{label} was {before[name]} and is now {value}")
    return "; ".join(differences)


def default_directory_prefix(settings: Settings) -> str:
    """Returns how the path of a run's default directory begins."""
    return f"runs/{settings.network}-{settings.schedule}"


def default_directory(settings: Settings, run: Identity) -> str:
    """Returns the path of a run's directory when --workdir is not given.

    The name shows the flags that were changed, for people. The hash at its end is what finds the
    run again.
    """
    prefix = default_directory_prefix(settings)
    digest = _digest(settings, run)
    existing = sorted(pathlib.Path().glob(f"{prefix}*-{digest}"))
    if existing:
        return existing[0].as_posix()
    label = ""
    if settings.model not in NETWORKS:
        label += f"-{pathlib.Path(settings.model).stem}"
    for name in settings.changed:
        if name in run and name != "schedule":
            label += f"-{name}={run[name]}"
    label = re.sub(r"[^\w.=-]", "_", label, flags=re.ASCII)
    return f"{prefix}{label[:_MAX_LABEL_LENGTH]}-{digest}"


def _digest(settings: Settings, run: Identity) -> str:
    """Returns a short hash of an identity, the same that every earlier release gave this run."""
    hashed = dict(run)
    hashed.pop("jit_compile", None)  # Format 1 left it out.
    for name, default in LATER_FLAG_DEFAULTS.items():
        if hashed[name] == default:
            del hashed[name]
    if settings.optimizer == "preconditioned" and settings.learning_rate == 1:
        # Format 2 hashed the paper's rate for such a run, although it ignored that rate.
        paper_defaults = PAPER_DEFAULTS.get(settings.model, {})
        hashed["learning_rate"] = paper_defaults.get("learning_rate", 1.0)
    content = json.dumps(hashed, sort_keys=True).encode()
    return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]
