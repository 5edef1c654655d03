"""Real tasks on which optimizers are compared."""

from benchmarks.tasks.data import diamonds, mnist, randhie
from benchmarks.tasks.networks import mlp
from benchmarks.tasks.suite import DESIGN, HELD_APART, ORIGINAL_TEN, SUITE, TASKS
from benchmarks.tasks.task import Task

__all__ = [
    "DESIGN",
    "HELD_APART",
    "ORIGINAL_TEN",
    "SUITE",
    "TASKS",
    "Task",
    "diamonds",
    "mlp",
    "mnist",
    "randhie",
]
