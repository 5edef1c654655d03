"""Tells the user about a run: a summary as it starts, and its model and results as it ends."""

import math
import os
import pathlib
import sys
import tempfile
from typing import Any

import keras
from matplotlib.figure import Figure

import tf_fractal
from tf_fractal.trainers import UsageError, text
from tf_fractal.trainers.training import classifier, mistakes, rates
from tf_fractal.trainers.training.evaluator import Evaluator
from tf_fractal.trainers.training.outcome import Outcome
from tf_fractal.trainers.training.preparation import Setup


def print_start(setup: Setup, rate: rates.Rate, done: int) -> None:
    """Prints what is about to be trained, on what data and schedule, after `done` updates."""
    settings = setup.settings
    network = setup.model.network
    print(
        f"{settings.network}: {network.count_params():,} parameters, "
        f"{len(setup.splits.train.labels):,} images, {len(setup.splits.class_names)} classes, "
        f"batch {setup.pipeline.batch_size}"
    )
    if setup.pixels is not None:
        trained = sum(math.prod(weight.shape) for weight in setup.model.trainable_weights)
        print(f"Training {trained:,} of them. The network gets --pixels={setup.pixels}.")
    print(setup.splits.scale.describe())
    if settings.augment == "mirror":
        print("Shifting and mirroring images at random.")
    elif settings.augment == "none" and settings.image_dir is not None:
        print("If shifts and mirror images keep every label true, try --augment=mirror.")
    if setup.batch_sizes.micro_batch_size != settings.micro_batch_size:
        exception = ", batch normalisation aside" if network.non_trainable_weights else ""
        print(
            f"To fit in memory, using --micro_batch_size={setup.batch_sizes.micro_batch_size}. "
            f"The updates are the same{exception}."
        )
    if isinstance(rate, rates.Cycle):
        rate.summary()
    if done:
        print(f"Resuming after update {done}.")
    sys.stdout.flush()  # The first update can take minutes.


def write_results(
    setup: Setup,
    outcome: Outcome,
    result: dict[str, Any],
    evaluator: Evaluator,
    monitor: tf_fractal.InstabilityMonitor,
) -> None:
    """Writes a finished run's model, results and plots, and prints how it did.

    Args:
        setup: The run's parts.
        outcome: How it ended.
        result: The content of result.json.
        evaluator: Has the network to save.
        monitor: Has the history of the loss and the rate.
    """
    settings = setup.settings
    workdir = setup.workdir
    is_usable = math.isfinite(outcome.train_loss)
    if is_usable:
        model = classifier.build(evaluator.network_to_save(), setup.splits.scale)
        workdir.write("model.keras", _serialize(model))
    workdir.write_json("class_names.json", setup.splits.class_names)
    workdir.write_json("result.json", result)
    title = f"{settings.network}, {settings.schedule}"
    workdir.write_figure("loss.png", _plot_history(monitor, title))

    # A classifier that someone means to use gets more detail than one of the paper's experiments.
    wants_detail = is_usable and (settings.keep_best or settings.image_dir is not None)
    if wants_detail and outcome.test_scores is not None:
        mistakes.report(workdir, setup.splits, outcome.test_scores)
    _print_summary(outcome, result["steps"], workdir.path)
    if wants_detail:
        _print_next_commands(setup)


def _serialize(model: keras.Model) -> bytes:
    """Returns the content of a .keras file. Keras saves only to a path, so it goes through one."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = pathlib.Path(folder, "model.keras")
            model.save(path)
            return path.read_bytes()
    except OSError as error:
        raise UsageError(
            f"The model cannot be written ({error.strerror}). "
            "Set TMPDIR to a directory with room, and run the same command again."
        ) from None


def _plot_history(monitor: tf_fractal.InstabilityMonitor, title: str) -> Figure:
    """Returns a figure of each update's loss, above its step size or learning rate."""
    figure = Figure(figsize=(7, 5), layout="constrained")
    loss_axes, rate_axes = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    history = monitor.history
    if len(history["step"]) > 0:
        tf_fractal.plot_history(monitor, loss_axes)
    loss_axes.set(title=title, xlabel="")
    rate_name = "step_size" if "step_size" in history else "learning_rate"
    rate_axes.plot(history["step"], history[rate_name], linewidth=0.8)
    rate_axes.set(xlabel="update", ylabel=rate_name.replace("_", " "), yscale="log")
    return figure


def _print_summary(outcome: Outcome, updates: int, workdir: pathlib.Path) -> None:
    if outcome.divergence is not None:
        print(f"Diverged. {outcome.divergence.message}", file=sys.stderr)
    if outcome.best_epoch is not None:
        print(f"Keeping the weights of epoch {outcome.best_epoch}, which scored best.")
    accuracy = "no held-out image to score"
    if outcome.test_scores is not None:
        accuracy = f"test accuracy {outcome.test_scores.accuracy:.2%}"
    print(
        f"train loss {outcome.train_loss:.9g}, {accuracy} after {updates} updates; "
        f"results are in {workdir}"
    )


def _print_next_commands(setup: Setup) -> None:
    folder = str(setup.workdir.path)
    if folder.startswith("-"):  # It would be read as a flag.
        folder = os.path.join(os.curdir, folder)
    image = next(iter(setup.splits.test_files), "new.jpg")
    print("\nSee confusion.png, mistakes.png and loss.png there. To classify images or folders:")
    print(" ", text.command("tf-fractal", "predict", folder, image))
    print("To see the training curves:")
    print(" ", text.command("tensorboard", "--logdir", folder))
