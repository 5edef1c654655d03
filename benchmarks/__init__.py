"""One command for each figure in the docs: `python -m benchmarks.<name>`."""

import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# TensorFlow leaves these fast CPU kernels off on some processors, where they help just as much.
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
