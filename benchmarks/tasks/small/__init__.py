"""Small, ordinary tasks, sampled at random: real data, and the models that people write."""

from benchmarks.tasks.small.generator import small_task

DESIGN_SEEDS = range(1430)  # These have been used to design the optimizer.
PUBLISHED_SEEDS = range(1430, 1530)  # These are behind the figures in the docs.

__all__ = ["DESIGN_SEEDS", "PUBLISHED_SEEDS", "small_task"]
