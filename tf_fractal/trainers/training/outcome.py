"""Judges how a run ended, and chooses the weights that it saves."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import tf_fractal
from tf_fractal.trainers.training import loop
from tf_fractal.trainers.training.evaluator import Evaluator
from tf_fractal.trainers.training.fallbacks import Fallbacks
from tf_fractal.trainers.training.preparation import Setup
from tf_fractal.trainers.training.scoring import Scores


class Divergence(NamedTuple):
    """Says when and why a run diverged, as result.json records it."""

    update: int
    cause: str
    message: str

    @classmethod
    def from_event(cls, event: tf_fractal.Event, message: str) -> "Divergence":
        """Returns the divergence that one of the monitor's events reports."""
        return cls(int(event.step), event.cause or event.kind, message)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Describes the weights that a run ends with.

    Attributes:
        train_loss: Their loss on the whole training set. It is NaN if no healthy weights were left.
        test_scores: Their scores on the test set, if there is one.
        best_epoch: The epoch that they come from, if it scored better than the last weights.
        divergence: What went wrong, if anything did.
    """

    train_loss: float
    test_scores: Scores | None
    best_epoch: int | None
    divergence: Divergence | None


def divergence_seen_by(
    monitor: tf_fractal.InstabilityMonitor, was_stopped: bool
) -> Divergence | None:
    """Returns what is wrong with a run whose loop ended with no exception, if anything is."""
    if was_stopped:
        causes = [event for event in monitor.events if event.kind != "recovery"]
        return Divergence.from_event(causes[-1], "The monitor could not recover.")
    alarms = [event for event in monitor.events if event.kind in ("divergence", "non_finite")]
    if alarms and monitor.on_divergence == "warn" and not monitor.healthy:
        return Divergence.from_event(alarms[-1], alarms[-1].message)
    return None


def choose_weights(
    setup: Setup,
    evaluator: Evaluator,
    fallbacks: Fallbacks,
    last_epoch: int,
    divergence: Divergence | None,
    if_healthy: Callable[[], None],
) -> Outcome:
    """Leaves the model with the weights to save, and returns their scores.

    They are the last weights, or the optimizer's average of them. If those have diverged, they are
    the last healthy ones. Under --keep_best, an epoch that scored better takes their place.

    Args:
        setup: The run's parts.
        evaluator: Scores weights, and holds the best epoch.
        fallbacks: Holds earlier weights.
        last_epoch: The number of the run's last epoch, counted from 1.
        divergence: What stopped the training loop, if anything did.
        if_healthy: Called as soon as the last weights are known not to have diverged.
    """
    model = setup.model
    if divergence is None:
        model.optimizer.finalize_variable_values(model.trainable_weights)
    train_loss = evaluator.score(setup.splits.train).loss
    has_diverged, restored_update = fallbacks.restore_if_diverged(train_loss)
    if not setup.cluster.workers.any(has_diverged):
        if_healthy()
    elif divergence is None:
        message = f"The final loss is {train_loss:.4g}; lower --learning_rate."
        divergence = Divergence(loop.updates_done(model) - 1, "divergence", message)

    best_epoch = evaluator.restore_best(last_epoch)
    if best_epoch is not None or restored_update is not None:
        train_loss = evaluator.score(setup.splits.train).loss
    elif has_diverged:
        train_loss = math.nan
    if divergence is not None and best_epoch is None and restored_update is not None:
        note = f"The model has the weights from after update {restored_update}."
        divergence = divergence._replace(message=f"{divergence.message} {note}")

    test_scores = None
    if len(setup.splits.test.labels) > 0:
        test_scores = evaluator.score(setup.splits.test)
    return Outcome(train_loss, test_scores, best_epoch, divergence)
