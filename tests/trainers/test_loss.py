"""The loss that the trainers train on is the one that the callbacks measure."""

import numpy as np

from tf_fractal.trainers.training.loss import compiled_loss, example_losses


def test_both_forms_give_the_cross_entropy():
    generator = np.random.default_rng(0)
    logits = generator.normal(0, 3, (20, 5))
    labels = generator.integers(0, 5, 20)
    truth = np.log(np.exp(logits).sum(1)) - logits[np.arange(20), labels]
    np.testing.assert_allclose(example_losses(labels, logits), truth)
    np.testing.assert_allclose(compiled_loss()(labels, logits), truth.mean(), rtol=1e-5)
