"""Records each epoch's losses and held-out accuracy, for result.json and for TensorBoard."""

import contextlib
import math
import pathlib
from collections.abc import Iterator
from typing import Any

import tensorflow as tf
from tensorboard.plugins.hparams import api as hparams

from tf_fractal.trainers.training.scoring import Scores

_LOG_FOLDER = "held_out"


def finite_or_none(value: float) -> float | None:
    """Returns `value` as JSON can hold it: None in place of NaN or infinity."""
    if math.isfinite(value):
        return float(value)
    return None


class EpochLog:
    """Keeps the scores of every whole epoch.

    Attributes:
        entries: A dict for each epoch, as result.json lists them. Checkpoints carry them too.
    """

    def __init__(self) -> None:
        self.entries: list[dict[str, Any]] = []
        self._writer = tf.summary.create_noop_writer()

    @contextlib.contextmanager
    def logged_to(self, workdir: pathlib.Path, flags: dict[str, Any]) -> Iterator[None]:
        """Logs the flags for TensorBoard's HParams tab, and then each new epoch's scores."""
        given_flags = {name: value for name, value in flags.items() if value is not None}
        with _ignoring_disk_errors():
            self._writer = tf.summary.create_file_writer(str(workdir / _LOG_FOLDER), max_queue=0)
            with self._writer.as_default():
                hparams.hparams(given_flags, trial_id=workdir.resolve().name)
        try:
            yield
        finally:
            with _ignoring_disk_errors():
                self._writer.close()

    def add(self, epoch: int, update: int, train_loss: float, held_out: Scores | None) -> None:
        """Records an epoch, in place of any that a rollback has undone.

        Args:
            epoch: Its number, counted from 1.
            update: The number of updates made by its end.
            train_loss: The mean loss of its batches.
            held_out: The scores on held-out data, if there is any.
        """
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
            with _ignoring_disk_errors(), self._writer.as_default(step=update):
                tf.summary.scalar("held_out/loss", held_out.loss)
                tf.summary.scalar("held_out/accuracy", held_out.accuracy)
        earlier_entries = [earlier for earlier in self.entries if earlier["epoch"] < epoch]
        self.entries = [*earlier_entries, entry]


def _ignoring_disk_errors() -> contextlib.AbstractContextManager[None]:
    """Returns a context in which a failed write ends no run. The monitor warns of such a disk."""
    return contextlib.suppress(tf.errors.OpError)
