"""The tasks that drawn jobs cannot stand in for."""

import functools
from typing import Any

from benchmarks.tasks.fixed import data, networks
from benchmarks.tasks.fixed.networks import picture_classifier, text_classifier
from benchmarks.tasks.fixed.pretrained import E5, MINILM, RESNET18, RESNET50
from benchmarks.tasks.fixed.task import Task


def _fine_tuning(splits: Any, adam_guess: float, build: Any, model: str, size: int) -> Task:
    network, has_soap = functools.partial(build, model, size), model in (MINILM, RESNET18)
    return Task(splits, network, 32, 2, adam_guess, is_slow=True, has_soap=has_soap)


TASKS = {
    "smooth function": Task(data.smooth_function, networks.tanh_network, 128, 60, 0.016),
    "differential equation": Task(data.pendulum_force, networks.Pendulum, 128, 50, 0.016),
    "flights, long run": Task(data.flights, networks.regressor, 32, 5),
    "fine-tuned MiniLM": _fine_tuning(data.docstrings, 0.0003, text_classifier, MINILM, 8),
    "fine-tuned E5": _fine_tuning(data.review_verdicts, 0.0003, text_classifier, E5, 2),
    "fine-tuned ResNet-18": _fine_tuning(
        data.few_pictures, 0.003, picture_classifier, RESNET18, 48
    ),
    "fine-tuned ResNet-50": _fine_tuning(data.few_digits, 0.003, picture_classifier, RESNET50, 32),
    "wide transformer": Task(data.review_words, networks.wide_transformer, 16, 2, 0.003, True),
}
