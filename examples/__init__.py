"""Runnable examples. Each is a script that runs from any directory of a clone."""

import os

# TensorFlow's C++ start-up messages would bury a one-line error.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
