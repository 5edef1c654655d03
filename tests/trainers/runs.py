"""Short logistic runs, and a command that does several in one process, since starting one is slow.

As a command it takes JSON: a list of each run's flags. A run with "kill" dies in that checkpoint.
"""

import itertools
import json
import math
import os
import signal
import sys

import numpy as np

from tf_fractal.trainers.data import loading
from tf_fractal.trainers.training import checkpoint, checkpointer, trainer
from tf_fractal.trainers.training.cluster import Cluster
from tf_fractal.trainers.training.settings import paper_settings
from tf_fractal.trainers.training.workdir import Workdir

SHORT = {"cycle_length": 8, "min_curvature": 0.25, "batch_size": 50, "steps": 12}
PRECONDITIONED = {"optimizer": "preconditioned", "schedule": "auto", "steps": 43}
RECOVERING = {"on_divergence": "recover", "learning_rate": 3000.0, "batch_size": 67, "steps": 48}


def settings(data_file, workdir, model="logistic", **flags):
    flags = {**SHORT, **flags} if model == "logistic" else flags
    return paper_settings(model, data_file=str(data_file), workdir=str(workdir), **flags)


def train(*arguments, **flags):
    return trainer.train(settings(*arguments, **flags))


def state(workdir):
    return checkpoint.decode((workdir / "checkpoints" / "latest.npz").read_bytes())


def weights(workdir):
    return np.concatenate([value.ravel() for value in state(workdir)["variables"]])


def losses(workdir):
    return state(workdir)["monitor"]["history"]["loss"]


def die_in_checkpoint(number):
    """Checkpoints at every healthy update, and dies with this one half written."""
    checkpointer._MIN_CHECKPOINT_SECONDS, checkpointer._CHECKPOINT_SHARE = 0, math.inf
    calls = itertools.count()

    def die(descriptor):
        if next(calls) == number:
            os.ftruncate(descriptor, 100)
            os.kill(os.getpid(), signal.SIGKILL)

    os.fsync = die


if __name__ == "__main__":
    cluster = None
    Workdir.write_figure = lambda *_: None
    for flags in json.loads(sys.argv[1]):
        if "kill" in flags:
            die_in_checkpoint(flags.pop("kill"))
        chosen = settings(**flags)
        cluster = cluster or Cluster(chosen)
        trainer.Run(chosen, loading.load(chosen), cluster).complete()
