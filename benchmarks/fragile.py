"""Cases whose outcome under PreconditionedSGD turns on the seed, each with a loop of its own.

Usage: python -m benchmarks.fragile [number of seeds]
"""

import sys
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers, ops

from benchmarks import common
from tf_fractal import AutoFractal, PreconditionedSGD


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


def regression() -> common.Data:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(3008, 10)).astype("float32")
    y = x[:, :1] + np.abs(x[:, 1:2]) + generator.normal(0, 0.1, (3008, 1)).astype("float32")
    return x, y


def error_after_the_targets_move() -> float:
    """Returns the loss over Adam's, 500 updates after 100 was added to a long run's targets."""
    x, y = regression()
    losses = []
    for optimizer in (PreconditionedSGD(), keras.optimizers.Adam()):
        model = network(10, 32, 1)
        model.compile(optimizer, "mse", steps_per_execution=100)
        common.fit(model, common.batches((x, y), 32), 20_000)
        common.fit(model, common.batches((x, y + 100), 32), 500)
        losses.append(common.whole_loss(model, (x, y + 100)))
    return losses[0] / losses[1]


def harm_to_a_trained_model() -> float:
    """Returns the loss after 48 updates with the callback, over that which Adam had reached."""
    data = regression()
    model = network(10, 32, 1)
    rate = keras.optimizers.schedules.CosineDecay(0.03, 800)
    model.compile(keras.optimizers.Adam(rate), "mse", steps_per_execution=100)
    common.fit(model, common.batches(data, 32), 800)
    before = common.whole_loss(model, data)
    model.compile(PreconditionedSGD(), "mse")
    common.fit(model, common.batches(data, 32), 48, AutoFractal())
    return common.whole_loss(model, data) / before


def size_under_a_penalty_alone() -> float:
    """Returns the share of a kernel that is left after 25 gradients of noise and an L2 penalty."""
    layer = layers.Dense(8)
    layer.build((None, 10))
    optimizer = PreconditionedSGD()
    first = np.std(layer.kernel.numpy())
    for _ in range(25):
        kernel = layer.kernel.numpy()
        noise = np.random.normal(0, 0.1, kernel.shape)
        noise -= kernel * np.vdot(noise, kernel) / np.vdot(kernel, kernel)
        gradients = noise + 0.01 * kernel, np.random.normal(0, 0.3, 8)
        optimizer.apply([tf.constant(each, "float32") for each in gradients], layer.weights)
    return float(np.std(layer.kernel.numpy()) / first)


CASES = {
    "A GAN's spread on one number": (spread_of_a_number, "0.3 to 3"),
    "A GAN's distance from digits": (distance_from_digits, "below 0.6"),
    "Targets that move late, over Adam()": (error_after_the_targets_move, "below 1.1"),
    "A short fit of a converged model": (harm_to_a_trained_model, "below 1.1"),
    "What a penalty alone leaves of a kernel": (size_under_a_penalty_alone, "above 0.5"),
}


def row(name: str, seeds: int) -> list[str]:
    measure, good = CASES[name]
    results = []
    for seed in range(seeds):
        keras.utils.set_random_seed(seed)
        results.append(f"{measure():.2f}")
    return [name, good, ", ".join(results)]


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 3
    common.print_table(["Case", "Good", "Each seed"], (row(name, count) for name in CASES))
