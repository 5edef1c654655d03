"""What a command must do before TensorFlow loads.

It stands outside the package, because importing any part of that loads TensorFlow.
"""

import importlib.util
import os
import re
import sys

_EXAMPLES_EXTRA = ("absl", "filelock", "matplotlib", "PIL", "psutil")


def require_extra(*also_needed: str) -> None:
    """Exits with one line if the `examples` extra is missing."""
    needed = (*_EXAMPLES_EXTRA, *also_needed)
    if missing := [name for name in needed if importlib.util.find_spec(name) is None]:
        sys.exit(
            f"error: this needs the `examples` extra ({', '.join(missing)} not found). "
            'In a clone of tf_fractal, run: pip install ".[examples]"'
        )


def prepare() -> None:
    """Checks the extra, and sets the switches that TensorFlow reads as it loads."""
    require_extra()
    # TensorFlow's C++ start-up chatter would bury a one-line error.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if _asks_for_determinism():  # oneDNN rounds differently each run.
        os.environ["TF_ENABLE_ONEDNN_OPTS"] = "0"


def main() -> int:
    """The `tf-fractal` command."""
    prepare()
    from tf_fractal.trainers import command

    return command.main(sys.argv[1:])


def _asks_for_determinism() -> bool:
    from absl import flags

    try:
        arguments = flags.FLAGS.read_flags_from_files(sys.argv[1:])
    except flags.Error:  # The real parse reports it.
        return False
    return any(re.fullmatch(r"--?deterministic(=(?i:true|t|1))?", each) for each in arguments)


if __name__ == "__main__":
    sys.exit(main())
