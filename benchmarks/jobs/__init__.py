"""Ordinary training jobs, drawn at random: `job(n)` is the same job on every machine.

A fixed list of tasks gets fitted, however honest its authors. A range of seeds that nobody has run
is a clean test. Design on `DESIGN` alone, and spend a later range only on a frozen design.
"""

from benchmarks.tasks.small.generator import job
from benchmarks.tasks.task import Job

DESIGN = range(1430)
PUBLISHED = range(1430, 1530)  # behind the docs' figures

__all__ = ["DESIGN", "PUBLISHED", "Job", "job"]
