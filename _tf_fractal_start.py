"""What a command must do before TensorFlow loads.

It stands outside the package, because importing any part of that loads TensorFlow.
"""

import importlib.util
import os
import re
import sys

_EXAMPLES_EXTRA = ("absl", "matplotlib", "PIL", "psutil")


def prepare(*also_needed: str) -> None:
    """Exits with one line if the `examples` extra is missing, and sets TensorFlow's switches."""
    needed = (*_EXAMPLES_EXTRA, *also_needed)
    if missing := [name for name in needed if importlib.util.find_spec(name) is None]:
        sys.exit(
            f"error: this command needs the `examples` extra ({', '.join(missing)} not found). "
            'Install tf_fractal again with it: pip install ".[examples]"'
        )
    # TensorFlow's C++ start-up chatter would bury a one-line error.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if _asks_for_determinism():  # oneDNN rounds differently each run.
        os.environ["TF_ENABLE_ONEDNN_OPTS"] = "0"


def _asks_for_determinism() -> bool:
    from absl import flags

    try:
        arguments = flags.FLAGS.read_flags_from_files(sys.argv[1:])
    except flags.Error:  # The real parse reports it.
        return False
    return any(re.fullmatch(r"--?deterministic(=(?i:true|t|1))?", each) for each in arguments)
