"""Starts Python in a fork of a process that has loaded TensorFlow, which saves seconds each time.

That process has not used TensorFlow, nor imported this package. A test of what happens while
TensorFlow loads needs `helpers.start_python`.
"""

import multiprocessing
import os
import pathlib
import runpy
import subprocess
import sys
import tempfile

ROOT = pathlib.Path(__file__).resolve().parent.parent


class Fork:
    """Takes the arguments of `start_python`, and has as much of `Popen` as `finish` needs."""

    def __init__(self, *arguments, cwd=ROOT, **environment):
        context = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
        context.set_forkserver_preload(["tensorflow", "keras", "matplotlib.figure"])
        self._folder = tempfile.TemporaryDirectory()
        self._streams = [pathlib.Path(self._folder.name, name) for name in ("output", "errors")]
        job = (list(map(str, arguments)), cwd, {**os.environ, **environment}, self._streams)
        self._process = context.Process(target=_run, args=job)
        self._process.start()
        self.kill = self._process.kill

    @property
    def returncode(self):
        return self._process.exitcode

    def communicate(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self._process.name, timeout)
        return [path.read_text(encoding="utf-8") for path in self._streams]


def _run(arguments, cwd, environment, streams):
    for descriptor, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    os.chdir(cwd)
    os.environ.update(environment)
    first, *rest = arguments
    sys.argv = rest if first in ("-c", "-m") else arguments
    if first == "-c":
        exec(rest[0], {"__name__": "__main__"})
    elif first == "-m":
        runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(first, run_name="__main__")
