"""Fixed tasks: pretrained models, data with no noise, a long run and a wide transformer."""

from benchmarks.tasks.suite import TASKS
from benchmarks.tasks.task import Task

__all__ = ["TASKS", "Task"]
