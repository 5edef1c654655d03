"""Runnable examples; each script also runs from any directory."""

import os

# TensorFlow's C++ start-up chatter would bury a one-line error.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
