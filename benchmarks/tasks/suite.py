"""Which tasks there are, and which of them are held apart from the optimizer's design."""

import dataclasses
import functools

from benchmarks.tasks import data, networks
from benchmarks.tasks.task import Task

_flat = functools.partial(data.mnist, 20000, (784,))
_images = functools.partial(data.mnist, 12800, (28, 28, 1))
_rows = functools.partial(data.mnist, 10000, (28, 28))

# Small models only. Those held apart here share their data with the others.
ORIGINAL_TEN = {
    "diamonds, batch 32": Task(data.diamonds, networks.regressor, 32, 4, False, 0.032),
    "randhie, batch 1024": Task(data.randhie, networks.regressor, 1024, 20, False, 0.016),
    "MLP, batch 64": Task(_flat, networks.mlp, 64, 3, False),
    "CNN, batch 128": Task(_images, networks.cnn, 128, 3, False, 0.016),
    "transformer, batch 32": Task(data.characters, networks.transformer, 32, 2, False, 0.016),
    "diamonds, batch 1024": Task(data.diamonds, networks.regressor, 1024, 30, True, 0.064),
    "randhie, batch 32": Task(data.randhie, networks.regressor, 32, 4, True),
    "MLP, batch 4096": Task(_flat, networks.mlp, 4096, 20, True, 0.016),
    "ResNet, batch 100": Task(data.small_cifar, networks.resnet, 100, 2, True),
    "LSTM, batch 64": Task(_rows, networks.lstm, 64, 3, True, 0.016),
}
_REPEATS = ("diamonds, batch 1024", "randhie, batch 32", "MLP, batch 4096")

DESIGN = {
    **{
        name: dataclasses.replace(task, held_apart=False)
        for name, task in ORIGINAL_TEN.items()
        if name not in _REPEATS
    },
    "bag of words": Task(data.review_scores, networks.bag_of_words, 32, 6, False, 0.002),
    "noisy table": Task(data.cells, networks.table_classifier, 32, 30, False, 0.00025),
    "users and films": Task(data.film_ratings, networks.factorisation, 512, 8, False, 0.004),
    "smooth function": Task(
        data.smooth_function, networks.tanh_network, 128, 60, False, 0.016, is_noise_free=True
    ),
    "fine-tuned MiniLM": Task(
        data.docstrings, networks.text_classifier, 32, 2, False, 0.0003, is_slow=True
    ),
    "fine-tuned ResNet-18": Task(
        data.few_pictures, networks.picture_classifier, 32, 2, False, 0.003, is_slow=True
    ),
    "wide transformer": Task(
        data.review_words, networks.wide_transformer, 16, 2, False, 0.003, is_slow=True
    ),
}

# Chosen before any of them was run. No other task uses their data.
HELD_APART = {
    "GRU forecast": Task(data.electricity, networks.forecaster, 64, 8, True, 0.016),
    "flights, long run": Task(data.flights, networks.regressor, 32, 5, True),
    "denoiser": Task(data.noisy_patches, networks.denoiser, 32, 5, True),
    "students and lecturers": Task(data.lecture_ratings, networks.recommender, 256, 5, True, 0.002),
    "leaves": Task(data.leaves, networks.normalised_classifier, 64, 30, True),
    "pet names, batch 500": Task(data.pet_names, networks.causal_cnn, 500, 5, True, 0.032),
    "differential equation": Task(
        data.pendulum_force, networks.Pendulum, 128, 50, True, 0.016, is_noise_free=True
    ),
}

SUITE = {**DESIGN, **HELD_APART}  # No two share both data and network.
TASKS = {**ORIGINAL_TEN, **SUITE}
