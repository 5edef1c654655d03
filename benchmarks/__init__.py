"""One command for each figure in the docs: `python -m benchmarks.<name>`."""

import examples.common  # noqa: F401  (TensorFlow's settings must come before it loads.)
