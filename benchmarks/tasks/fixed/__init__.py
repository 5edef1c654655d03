"""Fixed tasks: pretrained models, data with no noise, a long run and a wide transformer."""

from benchmarks.tasks.fixed.suite import SUITE, load_task

__all__ = ["SUITE", "load_task"]
