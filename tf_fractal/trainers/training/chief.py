"""Lets the chief decide for all workers, so that they need no shared disk."""

from collections.abc import Callable
from typing import Any

from tf_fractal.trainers import UsageError
from tf_fractal.workers import Workers


def run_on_chief(workers: Workers, action: Callable[[], Any]) -> Any:
    """Calls `action` on the chief alone, and returns its result on every worker, by way of JSON.

    Raises:
        UsageError: On every worker, if `action` raises one. Otherwise the others would wait for
            a chief that has exited.
    """
    reply: dict[str, Any] = {}
    if workers.index == 0:
        try:
            reply["result"] = action()
        except UsageError as error:
            reply["error"] = str(error)
    reply = workers.exchange(reply)[0]
    if "error" in reply:
        raise UsageError(reply["error"])
    return reply["result"]
