"""Three cases whose outcome under PreconditionedSGD turns on the seed and on rounding.

Usage: python -m benchmarks.fragile [number of seeds]
"""

import sys
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers, ops

from benchmarks import common
from tf_fractal import PreconditionedSGD


class Gan(keras.Model):
    """Takes pairs of noise and real examples."""

    def __init__(self, generator: keras.Model, critic: keras.Model) -> None:
        super().__init__()
        self.generator = generator
        self.critic = critic
        self.compile(steps_per_execution=8)
        self.optimizers = [PreconditionedSGD(), PreconditionedSGD()]

    def train_step(self, data: Any) -> dict[str, Any]:
        noise, real = data
        with tf.GradientTape(persistent=True) as tape:
            fake = self.critic(self.generator(noise))
            critic = ops.mean(ops.softplus(fake) + ops.softplus(-self.critic(real)))
            generator = ops.mean(ops.softplus(-fake))
        parts = zip(
            self.optimizers, (critic, generator), (self.critic, self.generator), strict=True
        )
        for optimizer, loss, part in parts:
            optimizer.apply(tape.gradient(loss, part.trainable_weights), part.trainable_weights)
        return {"critic_loss": critic, "generator_loss": generator}


def network(inputs: int, width: int, outputs: int, activation: str | None = None) -> keras.Model:
    stack = [layers.Dense(width, "relu"), layers.Dense(outputs, activation)]
    return keras.Sequential([keras.Input((inputs,)), *stack])


def generated(gan: Gan, noise: Any, real: Any, updates: int) -> Any:
    pairs = noise.astype("float32"), real.astype("float32")
    common.fit(gan, common.batches(pairs, 32), updates)
    return gan.generator(noise).numpy()


def spread_of_a_number() -> float:
    """Returns the standard deviation of what a GAN makes of a standard normal, shifted by 3."""
    noise, real = np.random.default_rng(0).normal(size=(2, 256, 1))
    gan = Gan(network(1, 16, 1), network(1, 16, 1))
    return float(generated(gan, noise, real + 3, 800).std())


def distance_from_digits() -> float:
    """Returns a GAN's Fréchet distance, over that of always giving the mean digit."""
    real = common.digits()[0][:1792]
    noise = np.random.default_rng(0).normal(size=(1792, 16))
    made = generated(Gan(network(16, 64, 64, "sigmoid"), network(64, 64, 1)), noise, real, 1120)
    ours = np.cov(made.T)
    theirs = np.cov(real.T)
    shared = np.sqrt(np.abs(np.linalg.eigvals(ours @ theirs))).sum()
    distance = np.sum((made.mean(0) - real.mean(0)) ** 2) + np.trace(ours + theirs) - 2 * shared
    return float(distance / np.trace(theirs))


def error_at_a_far_offset() -> float:
    """Returns the held-out loss over the variance, on unscaled features and targets near 2,000."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(4000, 10))
    y = np.float32(x[:, :1] + np.abs(x[:, 1:2]) + generator.normal(2000, 0.1, (4000, 1)))
    raw: Any = np.float32(x * generator.uniform(1, 20, 10) + generator.uniform(0, 100, 10))
    model = network(10, 32, 1)
    model.compile(PreconditionedSGD(), "mse", steps_per_execution=48)
    targets: Any = y
    common.fit(model, common.batches((raw[:3008], targets[:3008]), 32), 2256)
    return common.whole_loss(model, (raw[3008:], targets[3008:])) / float(targets.var())


CASES = {
    "A GAN's spread on one number": (spread_of_a_number, "0.3 to 3"),
    "A GAN's distance from digits": (distance_from_digits, "below 0.6"),
    "The error at a far offset": (error_at_a_far_offset, "below 0.4"),
}


def row(name: str, seeds: int) -> list[str]:
    measure, good = CASES[name]
    results = []
    for seed in range(seeds):
        keras.utils.set_random_seed(seed)
        results.append(f"{measure():.2f}")
    return [name, good, ", ".join(results)]


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 5
    common.print_table(["Case", "Good", "Each seed"], (row(name, count) for name in CASES))
