"""Each epoch's losses and held-out accuracy, for result.json and for TensorBoard."""

import contextlib
import math
import pathlib
from collections.abc import Iterator
from typing import Any

import tensorflow as tf
from tensorboard.plugins.hparams import api as hparams

from tf_fractal.trainers.training.scoring import Scores

_FOLDER = "held_out"


def finite_or_none(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


class EpochLog:
    """Holds an entry for each whole epoch, which checkpoints carry."""

    def __init__(self) -> None:
        self.entries: list[dict[str, Any]] = []
        self._writer = tf.summary.create_noop_writer()

    @contextlib.contextmanager
    def shown_in(self, workdir: pathlib.Path, flags: dict[str, Any]) -> Iterator[None]:
        """Writes the flags for TensorBoard's HParams tab, and then each new entry."""
        with _unless_the_disk_fails():
            self._writer = tf.summary.create_file_writer(str(workdir / _FOLDER), max_queue=0)
            with self._writer.as_default():
                shown = {name: value for name, value in flags.items() if value is not None}
                hparams.hparams(shown, trial_id=workdir.resolve().name)
        try:
            yield
        finally:
            with _unless_the_disk_fails():
                self._writer.close()

    def add(self, epoch: int, update: int, train_loss: float, held_out: Scores | None) -> None:
        """Records an epoch, in place of any that a rollback has undone."""
        entry = {
            "epoch": epoch,
            "update": update,
            "train_loss": finite_or_none(train_loss),
            "held_out_loss": None,
            "held_out_accuracy": None,
        }
        if held_out is not None:
            entry["held_out_loss"] = finite_or_none(held_out.loss)
            entry["held_out_accuracy"] = held_out.accuracy
            with _unless_the_disk_fails(), self._writer.as_default(step=update):
                tf.summary.scalar("held_out/loss", held_out.loss)
                tf.summary.scalar("held_out/accuracy", held_out.accuracy)
        self.entries = [*(each for each in self.entries if each["epoch"] < epoch), entry]


def _unless_the_disk_fails() -> contextlib.AbstractContextManager[None]:
    """The monitor warns of such a disk, and a chart is no reason to end a run."""
    return contextlib.suppress(tf.errors.OpError)
