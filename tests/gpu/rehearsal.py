"""Trains with and without a strategy, and prints JSON. It needs a process of its own.

Usage: python -m tests.gpu.rehearsal (gpu | cpu) (<one of USES> | <model> <data file> <folder>)
"""

import contextlib
import functools
import json
import sys

import keras
import numpy as np
import tensorflow as tf

import tf_fractal
from tests.gpu import imitation
from tests.helpers import in_batches, train
from tf_fractal.trainers.training import trainer
from tf_fractal.trainers.training.cluster import mirrored_cpus
from tf_fractal.trainers.training.settings import paper_settings

SGD = keras.optimizers.SGD
USES = {
    "schedule": lambda: (SGD(tf_fractal.FractalSchedule(0.01, max_cycle_length=16)), []),
    "multiplier": lambda: (SGD(0.01), [tf_fractal.FractalMultiplier()]),
    "monitor": lambda: (SGD(0.03), [tf_fractal.InstabilityMonitor(on_divergence="recover")]),
    "optimizer": lambda: (tf_fractal.PreconditionedSGD(), []),
    "optimizer and callback": lambda: (tf_fractal.PreconditionedSGD(), [tf_fractal.AutoFractal()]),
}


def library_loss(use, is_mirrored):
    """Trains with `fit` in one of the `USES`, and returns the last epoch's loss."""
    generator = np.random.default_rng(0)
    standard = generator.normal(size=(512, 4)).astype("float32")
    y = np.float32(standard[:, :1] - standard[:, 1:2] + generator.normal(0, 0.3, (512, 1)))
    x = standard.copy()
    if use.startswith("optimizer"):
        x[:, 3] += 100  # Centring a far-off feature takes a small difference of large numbers.
    keras.utils.set_random_seed(0)
    with mirrored_cpus(2).scope() if is_mirrored else contextlib.nullcontext():
        features = keras.Input((4,))
        outputs = keras.layers.Dense(1)(keras.layers.Dense(16, "relu")(features))
        if use == "optimizer and callback":  # An embedding so large that it is updated in part.
            outputs += keras.layers.Embedding(70_000, 1)(features[:, 2] + 9)
        optimizer, callbacks = USES[use]()
        model = keras.Model(features, outputs)
        # Keras turns XLA on where it finds a GPU, unless there is a strategy.
        model.compile(optimizer, "mse", jit_compile=not is_mirrored)
    return train(model, in_batches(x, y, 32).repeat(4), *callbacks, epochs=4)["loss"][-1]


def trainer_loss(model, is_mirrored, data_file, folder):
    """Runs the paper's experiment on `model`, and returns its training loss."""
    flags = {"cpu_replicas": 2} if is_mirrored else {"strategy": "none"}
    if model == "resnet":
        flags["steps"] = 2
    workdir = f"{folder}/{model}-{is_mirrored}"
    settings = paper_settings(model, data_file=data_file, workdir=workdir, **flags)
    return trainer.train(settings)["train_loss"]


def rehearsed(run, is_mirrored):
    """Calls `run` under the imitation, and returns its loss and what its graphs hold."""
    # Moving variables would undo a strategy's placement, so there only their types are checked.
    placement = contextlib.nullcontext() if is_mirrored else imitation.integers_on_the_host()
    with imitation.training_operations() as nodes, imitation.tf32_products(), placement:
        loss = run()
    variables = (node for node in nodes if node.op.endswith("VariableOp"))
    return {
        "loss": loss,
        "operations": len(nodes),
        "on the host": imitation.without_gpu_kernel(nodes),
        "variable types": sorted({tf.as_dtype(node.attr["dtype"].type).name for node in variables}),
    }


def main(machine, name, *paths):
    mirrored_cpus(2)
    loss_of = library_loss if name in USES else trainer_loss
    results = {}
    for label, is_mirrored in [("alone", False), ("mirrored", True)]:
        run = functools.partial(loss_of, name, is_mirrored, *paths)
        if machine == "gpu":
            results[label] = rehearsed(run, is_mirrored)
        else:
            results[label] = {"loss": run()}
    print(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
