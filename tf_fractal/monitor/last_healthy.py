"""The weights that `restore_weights` goes back to."""

import keras

from tf_fractal.fit.snapshot import Snapshot


class LastHealthy:
    def __init__(self, model: keras.Model) -> None:
        if not model.optimizer.built:
            with model.distribute_strategy.scope():
                model.optimizer.build(model.trainable_weights)
        self._model = model
        self._healthy = self._snapshot()
        self._candidate: Snapshot | None = None

    def end_cycle(self) -> None:
        self._candidate = self._snapshot()

    def judge(self, settled: bool) -> None:
        """Only the loss that follows a cycle says whether the weights it left were healthy."""
        if self._candidate is not None and settled:
            self._healthy = self._candidate
        self._candidate = None

    def restore(self) -> None:
        self._healthy.restore()

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._model.variables + self._model.optimizer.variables)
