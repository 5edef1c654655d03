"""Trains image classifiers from the command line. It needs the `examples` extra.

Nothing else in the package imports it.
"""


class UsageError(Exception):
    """Bad flags or data. The command prints it as one line and exits with status 1."""
