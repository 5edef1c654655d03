"""Trains image classifiers from the command line. It needs the `examples` extra.

It uses only the package's public names, and nothing else in the package imports it.
"""


class UsageError(Exception):
    """Bad flags or data. The command prints it as one line and exits with status 1."""
