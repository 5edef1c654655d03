"""Compares `PreconditionedSGD` with its rivals on the small, randomly sampled tasks.

`__main__` is the comparison: `measure` makes the runs, and `report` prints them. `search` varies
the optimizer's own settings.
"""
