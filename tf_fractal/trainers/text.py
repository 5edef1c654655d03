"""Prints users' names as text, whatever they contain."""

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


def shown(name: object) -> str:
    """Spells out a tab, a new line and their like, which would break a row or a terminal."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(name))


def row(*fields: object) -> str:
    return "\t".join(map(shown, fields))


def command(program: str, *words: object) -> str:
    """Returns a line that runs as printed, even where this environment is not activated."""
    own = shutil.which(program, path=sysconfig.get_path("scripts"))
    if own is not None and own != shutil.which(program):
        program = own
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join([str(word) for word in (program, *words)])


def print_table(header: Sequence[str], names: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Prints each row after its name, in columns. The header may be longer than the rows."""
    names = [shown(name) for name in (header[0], *names)]
    name_width = max(map(len, names))
    lines = [list(map(shown, cells)) for cells in (header[1 : len(rows[0]) + 1], *rows)]
    widths = [max(9, *map(len, column)) for column in zip(*lines, strict=True)]
    for name, cells in zip(names, lines, strict=True):
        print(f"  {name:{name_width}}", *map(str.rjust, cells, widths))


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
