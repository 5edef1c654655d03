"""The tasks that drawn jobs cannot stand in for."""

from benchmarks.tasks import data, networks
from benchmarks.tasks.task import Task

TASKS = {
    "smooth function": Task(data.smooth_function, networks.tanh_network, 128, 60, 0.016),
    "differential equation": Task(data.pendulum_force, networks.Pendulum, 128, 50, 0.016),
    "flights, long run": Task(data.flights, networks.regressor, 32, 5),
    "fine-tuned MiniLM": Task(data.docstrings, networks.text_classifier, 32, 2, 0.0003, True),
    "fine-tuned ResNet-18": Task(
        data.few_pictures, networks.picture_classifier, 32, 2, 0.003, True
    ),
    "wide transformer": Task(data.review_words, networks.wide_transformer, 16, 2, 0.003, True),
}
