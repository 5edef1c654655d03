"""How well the trainers' defaults do on real images."""

import numpy as np

from tf_fractal.trainers.training import trainer
from tf_fractal.trainers.training.settings import own_settings


def test_the_commands_defaults_learn_cifar(real_data, tmp_path):
    with np.load(real_data / "cifar10_subset.npz") as file:
        small = {name: file[name][:2400] for name in file}
    small.update({name: small[name][:, ::2, ::2] for name in ("x_train", "x_test")})
    path = tmp_path / "small.npz"
    np.savez(path, **small)
    settings = own_settings(data_file=str(path), workdir=str(tmp_path), width=8, epochs=2)
    assert trainer.train(settings)["test_accuracy"] > 0.35
