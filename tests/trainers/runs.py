"""Makes short runs, by default of the logistic model, and reads what they leave.

It is also a command that does several runs in one process, since starting a process is slow. Its
argument is JSON: a list of each run's flags. A run with `"kill": n` dies in its nth write.
"""

import itertools
import json
import math
import os
import signal
import sys

import keras
import numpy as np

from tf_fractal.trainers.training import checkpoint, checkpointer, preparation, trainer
from tf_fractal.trainers.training.cluster import Cluster
from tf_fractal.trainers.training.settings import paper_settings
from tf_fractal.trainers.training.workdir import Workdir

SHORT = {"cycle_length": 8, "min_curvature": 0.25, "batch_size": 50, "steps": 12}
PRECONDITIONED = {"optimizer": "preconditioned", "schedule": "auto", "steps": 43}
RECOVERING = {"on_divergence": "recover", "learning_rate": 3000.0, "batch_size": 67, "steps": 48}
TWO_REPLICAS = {"micro_batch_size": 9, "cpu_replicas": 2}
LOGISTIC_PARAMETERS = 65 * 10


def settings(data_file, workdir, model="logistic", **flags):
    if model == "logistic":
        flags = SHORT | flags
    return paper_settings(model, data_file=str(data_file), workdir=str(workdir), **flags)


def train(*arguments, **flags):
    return trainer.train(settings(*arguments, **flags))


def state(workdir):
    """Returns the decoded checkpoint."""
    return checkpoint.decode((workdir / "checkpoints" / "latest.npz").read_bytes())


def weights(workdir):
    """Returns the checkpoint's variables as one vector: the network's, then the optimizer's."""
    return np.concatenate([value.ravel() for value in state(workdir)["variables"]])


def logistic_weights(workdir):
    return weights(workdir)[:LOGISTIC_PARAMETERS]


def losses(workdir):
    return state(workdir)["monitor"]["history"]["loss"]


def saved_model(workdir):
    return keras.saving.load_model(workdir / "model.keras")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def design_matrix(images):
    """Returns the logistic model's inputs in float64, with a column of ones for its bias."""
    return np.column_stack([images.reshape(len(images), -1) / 255, np.ones(len(images))])


def die_in_write(number):
    """Checkpoints at every healthy update, and kills the process with one file half written."""
    checkpointer._MIN_CHECKPOINT_SECONDS = 0
    checkpointer._CHECKPOINT_SHARE = math.inf
    calls = itertools.count()

    def die(descriptor):
        if next(calls) == number:
            os.ftruncate(descriptor, 100)
            os.kill(os.getpid(), signal.SIGKILL)

    os.fsync = die


def main():
    Workdir.write_figure = lambda *_: None
    cluster = None
    for flags in json.loads(sys.argv[1]):
        if "kill" in flags:
            die_in_write(flags.pop("kill"))
        run_settings = settings(**flags)
        if cluster is None:  # A process can join its workers only once.
            cluster = Cluster(run_settings)
        trainer.Run(preparation.set_up(run_settings, cluster)).complete()


if __name__ == "__main__":
    main()
