"""Runnable examples; each script also runs from any directory."""

import os

# TensorFlow's C++ start-up chatter would bury a one-line error.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


class UsageError(Exception):
    """Bad flags or data. The command prints it as one line and exits with status 1."""
