"""Scores the weights of a run on a copy of its network, and tracks the best epoch."""

import functools

import keras

from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training.fallbacks import Weights
from tf_fractal.trainers.training.preparation import Setup
from tf_fractal.trainers.training.scoring import BestEpoch, Scorer, Scores

_MAX_SCORING_BATCH = 256


class Evaluator:
    """Scores weights without disturbing the network that is in training.

    The copy is in float32, on one device, and made of Keras's own layers. So a worker can score
    with no help from the others, and the copy is also what gets saved.

    Attributes:
        keeps_best: Whether the run saves its best epoch in place of its last.
        best: The best epoch so far, if `keeps_best`.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._network = setup.model.network
        self._held_out = setup.splits.validation or setup.splits.test
        self._has_held_out = len(self._held_out.labels) > 0
        self.keeps_best = setup.settings.keep_best and self._has_held_out
        self.best = BestEpoch(self._score_on_held_out, self._network)

    def score(self, split: Split) -> Scores:
        """Returns the scores of the present weights."""
        return self._scorer_with(self._network.get_weights())(split)

    def sampled_training_loss(self, weights: Weights) -> float:
        """Returns the loss of `weights` in training mode, always on the same sample."""
        return self._scorer_with(weights).loss_in_training(self._setup.splits.train)

    def score_epoch(self, epoch: int, verbose: bool) -> Scores | None:
        """Returns the held-out scores at the end of an epoch, and keeps its weights if best."""
        if not self._has_held_out:
            return None
        if not self.keeps_best:
            return self.score(self._held_out)
        scores, is_best = self.best.consider(epoch)
        if verbose:
            note = ", the best so far" if is_best else ""
            print(f"epoch {epoch}: held-out accuracy {scores.accuracy:.1%}{note}", flush=True)
        return scores

    def restore_best(self, last_epoch: int) -> int | None:
        """Gives the network the best epoch's weights, and returns that epoch.

        Returns None if the present weights stay, because they are the best or none were kept.
        """
        earlier_best = self.best.state
        if not self.keeps_best or earlier_best is None:
            return None
        _, is_best = self.best.consider(last_epoch)
        if is_best:
            return None
        self._network.set_weights(earlier_best["weights"])
        return earlier_best["epoch"]

    def network_to_save(self) -> keras.Model:
        """Returns the copy of the network, with the present weights."""
        return self._scorer_with(self._network.get_weights()).network

    def _score_on_held_out(self, weights: Weights) -> Scores:
        return self._scorer_with(weights)(self._held_out)

    def _scorer_with(self, weights: Weights) -> Scorer:
        self._scorer.network.set_weights(weights)
        return self._scorer

    @functools.cached_property
    def _scorer(self) -> Scorer:
        batch_size = min(self._setup.examples_at_once, _MAX_SCORING_BATCH)
        batch_size = max(batch_size, self._setup.batch_sizes.curvature_batch_size)
        return Scorer(self._setup.new_network(keras.layers.Dropout), batch_size)
