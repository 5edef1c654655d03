"""What the examples share."""

import os
import platform

# TensorFlow's C++ start-up chatter would bury a one-line error.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# TensorFlow leaves its fast CPU kernels off on some x86 processors, where they help just as much.
if platform.machine() in ("x86_64", "AMD64"):
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")


class UsageError(Exception):
    """Bad flags or data. The command prints it as one line and exits with status 1."""
