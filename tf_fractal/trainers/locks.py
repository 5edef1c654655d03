"""File locks between processes. The system drops one when its holder ends, however it ends."""

import sys
from typing import IO


def acquire(file: IO[str], wait: bool) -> bool:
    """Locks `file` until it is closed. Returns False if another holds it and `wait` is False."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            return False
        except OSError:
            pass  # Some cluster file systems have no locks.
    return True
