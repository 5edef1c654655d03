"""Starts a command: checks the installation, and sets up TensorFlow's environment variables.

This module is outside the package, because importing any part of the package loads TensorFlow,
which reads those variables only as it loads.
"""

import importlib.util
import os
import re
import sys

# The modules of the `examples` extra that every command imports.
_REQUIRED_MODULES = ("absl", "filelock", "matplotlib", "PIL", "psutil", "rich")
# The ways in which absl lets a user switch this flag on.
_DETERMINISTIC_FLAG = re.compile(r"--?deterministic(=(?i:true|t|1))?")


def require_extra(*also_needed: str) -> None:
    """Exits with a one-line message if the `examples` extra is missing.

    Args:
        *also_needed: Further modules of that extra which the caller imports.
    """
    needed = (*_REQUIRED_MODULES, *also_needed)
    missing = [name for name in needed if importlib.util.find_spec(name) is None]
    if missing:
        sys.exit(
            f"error: this needs the `examples` extra ({', '.join(missing)} not found). "
            'In a clone of tf_fractal, run: pip install ".[examples]"'
        )


def prepare() -> None:
    """Checks the extra, and sets the environment variables that TensorFlow reads as it loads."""
    require_extra()
    # TensorFlow's C++ start-up messages would bury a one-line error.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if _asks_for_determinism():
        # oneDNN rounds differently in each run.
        os.environ["TF_ENABLE_ONEDNN_OPTS"] = "0"


def main() -> int:
    """Runs the `tf-fractal` command, and returns its exit status."""
    prepare()
    from tf_fractal.trainers import command

    return command.main(sys.argv[1:])


def _asks_for_determinism() -> bool:
    """Returns whether `--deterministic` is on the command line, or in a `--flagfile`."""
    from absl import flags

    try:
        arguments = flags.FLAGS.read_flags_from_files(sys.argv[1:])
    except flags.Error:
        return False  # The error is reported when the flags are parsed.
    return any(_DETERMINISTIC_FLAG.fullmatch(argument) for argument in arguments)


if __name__ == "__main__":
    sys.exit(main())
