"""Formats the trainers' output, and keeps users' class and file names plain text in it."""

import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Sequence
from typing import Any

# Control characters, line separators, and the stand-ins for bytes that are not UTF-8.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_MINUTE = 60
_HOUR = 60 * _MINUTE


def shown(name: object) -> str:
    """Returns `name` as text, escaping the characters that would break a line or a terminal."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0]).strip("'"), str(name))


def row(*fields: object) -> str:
    """Returns one line of tab-separated fields. A tab or new line within a field is escaped."""
    return "\t".join(shown(field) for field in fields)


def command(program: str, *arguments: object) -> str:
    """Returns a command line that runs as printed, even where this environment is not activated."""
    installed = shutil.which(program, path=sysconfig.get_path("scripts"))
    if installed is not None and installed != shutil.which(program):
        program = installed
    words = [program, *(str(argument) for argument in arguments)]
    if os.name == "nt":
        return subprocess.list2cmdline(words)
    return shlex.join(words)


def print_table(header: Sequence[str], names: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Prints each row after its name, in columns. The header may be longer than the rows."""
    names = [shown(name) for name in (header[0], *names)]
    name_width = max(map(len, names))
    lines = [list(map(shown, cells)) for cells in (header[1 : len(rows[0]) + 1], *rows)]
    widths = [max(9, *map(len, column)) for column in zip(*lines, strict=True)]
    for name, cells in zip(names, lines, strict=True):
        print(f"  {name:{name_width}}", *map(str.rjust, cells, widths))


def duration(seconds: float) -> str:
    """Returns a length of time in a unit that keeps it short, such as "40 s" or "2.5 h"."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 100 * _MINUTE:
        return f"{seconds / _MINUTE:.0f} min"
    return f"{seconds / _HOUR:.1f} h"
