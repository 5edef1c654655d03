"""Measures cases whose outcome under PreconditionedSGD depends on the seed, such as GANs.

Each case trains in its own way, and has its own measure and range of good values.

Usage: python -m benchmarks.fragile [number of seeds]
"""

import sys
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers, ops

from benchmarks import common, markdown
from tf_fractal import AutoFractal, PreconditionedSGD

_BATCH_SIZE = 32


class Gan(keras.Model):
    """A GAN with the non-saturating loss, which trains on pairs of noise and real examples.

    Attributes:
        generator: Maps noise to examples.
        critic: Maps an example to the logit that it is real.
        optimizers: The critic's optimizer, and the generator's.
    """

    def __init__(self, generator: keras.Model, critic: keras.Model) -> None:
        super().__init__()
        self.generator = generator
        self.critic = critic
        self.compile(steps_per_execution=8)
        self.optimizers = [PreconditionedSGD(), PreconditionedSGD()]

    def train_step(self, data: Any) -> dict[str, Any]:
        """Updates both networks from one forward pass."""
        noise, real = data
        with tf.GradientTape(persistent=True) as tape:
            fake_logits = self.critic(self.generator(noise))
            critic_loss = ops.mean(ops.softplus(fake_logits) + ops.softplus(-self.critic(real)))
            generator_loss = ops.mean(ops.softplus(-fake_logits))
        players = [(self.critic, critic_loss), (self.generator, generator_loss)]
        for optimizer, (network, loss) in zip(self.optimizers, players, strict=True):
            weights = network.trainable_weights
            optimizer.apply(tape.gradient(loss, weights), weights)
        return {"critic_loss": critic_loss, "generator_loss": generator_loss}


def _network(inputs: int, width: int, outputs: int, activation: str | None = None) -> keras.Model:
    stack = [layers.Dense(width, "relu"), layers.Dense(outputs, activation)]
    return keras.Sequential([keras.Input((inputs,)), *stack])


def _train_and_generate(gan: Gan, noise: Any, real: Any, updates: int) -> Any:
    pairs = noise.astype("float32"), real.astype("float32")
    common.fit(gan, common.batches(pairs, _BATCH_SIZE), updates)
    return gan.generator(noise).numpy()


def _regression_data() -> common.Data:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(3008, 10)).astype("float32")
    y = x[:, :1] + np.abs(x[:, 1:2]) + generator.normal(0, 0.1, (3008, 1)).astype("float32")
    return x, y


def gan_deviation() -> float:
    """Returns the standard deviation of a GAN that imitates a standard normal, shifted by 3."""
    noise, real = np.random.default_rng(0).normal(size=(2, 256, 1))
    gan = Gan(_network(1, 16, 1), _network(1, 16, 1))
    return float(_train_and_generate(gan, noise, real + 3, updates=800).std())


def gan_distance_from_digits() -> float:
    """Returns a GAN's Fréchet distance, over that of always giving the mean digit."""
    real = common.digits()[0][:1792]
    noise = np.random.default_rng(0).normal(size=(len(real), 16))
    gan = Gan(_network(16, 64, 64, "sigmoid"), _network(64, 64, 1))
    fake = _train_and_generate(gan, noise, real, updates=1120)
    fake_covariance = np.cov(fake.T)
    real_covariance = np.cov(real.T)
    between_means = np.sum((fake.mean(0) - real.mean(0)) ** 2)
    trace_of_root = np.sqrt(np.abs(np.linalg.eigvals(fake_covariance @ real_covariance))).sum()
    distance = between_means + np.trace(fake_covariance + real_covariance) - 2 * trace_of_root
    return float(distance / np.trace(real_covariance))


def loss_after_a_target_shift() -> float:
    """Returns the loss over Adam's, 500 updates after 100 was added to a long run's targets."""
    x, y = _regression_data()
    shifted = (x, y + 100)
    losses = []
    for optimizer in (PreconditionedSGD(), keras.optimizers.Adam()):
        model = _network(10, 32, 1)
        model.compile(optimizer, "mse", steps_per_execution=100)
        common.fit(model, common.batches((x, y), _BATCH_SIZE), 20_000)
        common.fit(model, common.batches(shifted, _BATCH_SIZE), 500)
        losses.append(common.whole_loss(model, shifted))
    ours, adam = losses
    return ours / adam


def harm_to_a_converged_model() -> float:
    """Returns the loss after 48 updates with the callback, over that which Adam had reached."""
    data = _regression_data()
    model = _network(10, 32, 1)
    schedule = keras.optimizers.schedules.CosineDecay(0.03, 800)
    model.compile(keras.optimizers.Adam(schedule), "mse", steps_per_execution=100)
    common.fit(model, common.batches(data, _BATCH_SIZE), 800)
    converged_loss = common.whole_loss(model, data)
    model.compile(PreconditionedSGD(), "mse")
    common.fit(model, common.batches(data, _BATCH_SIZE), 48, AutoFractal())
    return common.whole_loss(model, data) / converged_loss


def kernel_left_by_a_penalty() -> float:
    """Returns the share of a kernel that is left after 25 gradients of noise and an L2 penalty."""
    layer = layers.Dense(8)
    layer.build((None, 10))
    optimizer = PreconditionedSGD()
    initial_size = np.std(layer.kernel.numpy())
    for _ in range(25):
        kernel = layer.kernel.numpy()
        noise = np.random.normal(0, 0.1, kernel.shape)
        # Only the penalty has a component along the kernel.
        noise -= kernel * np.vdot(noise, kernel) / np.vdot(kernel, kernel)
        kernel_gradient = tf.constant(noise + 0.01 * kernel, "float32")
        bias_gradient = tf.constant(np.random.normal(0, 0.3, 8), "float32")
        optimizer.apply([kernel_gradient, bias_gradient], layer.weights)
    return float(np.std(layer.kernel.numpy()) / initial_size)


# Each case has its measure, and the values that count as good.
_CASES = {
    "A GAN's spread on one number": (gan_deviation, "0.3 to 3"),
    "A GAN's distance from digits": (gan_distance_from_digits, "below 0.6"),
    "Targets that move late, over Adam()": (loss_after_a_target_shift, "below 1.1"),
    "A short fit of a converged model": (harm_to_a_converged_model, "below 1.1"),
    "What a penalty alone leaves of a kernel": (kernel_left_by_a_penalty, "above 0.5"),
}


def row(name: str, seeds: int) -> list[str]:
    """Returns a case's name, its good values, and its measure on each seed."""
    measure, good = _CASES[name]
    results = []
    for seed in range(seeds):
        keras.utils.set_random_seed(seed)
        results.append(f"{measure():.2f}")
    return [name, good, ", ".join(results)]


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 3
    markdown.print_table(["Case", "Good", "Each seed"], (row(name, count) for name in _CASES))
