"""Formats the trainers' output, and keeps users' class and file names plain text in it."""

import io
import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

# Control characters, line separators, and the stand-ins for bytes that are not UTF-8.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_UNLIMITED_WIDTH = 1_000_000  # At the terminal's width, rich would wrap or cut long names.
_MINUTE = 60
_HOUR = 60 * _MINUTE


def escape(name: object) -> str:
    """Returns `name` as text, escaping the characters that would break a line or a terminal."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0]).strip("'"), str(name))


def row(*fields: object) -> str:
    """Returns one line of tab-separated fields. A tab or new line within a field is escaped."""
    return "\t".join(escape(field) for field in fields)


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
    """Prints an indented table, with each row on one line.

    Args:
        header: The title of the names' column, then those of the other columns.
        names: The first cell of each row, which is aligned left.
        rows: The other cells of each row, which are aligned right.
    """
    table = Table(box=None, padding=(0, 0, 0, 2))
    name_title, *other_titles = header
    table.add_column(_plain(name_title))
    for title in other_titles:
        table.add_column(_plain(title), justify="right")
    for name, cells in zip(names, rows, strict=True):
        table.add_row(_plain(name), *(_plain(cell) for cell in cells))
    # Writing to standard output itself, rich would exit the process on a closed pipe.
    buffer = io.StringIO()
    console = Console(file=buffer, width=_UNLIMITED_WIDTH, color_system=None, force_jupyter=False)
    console.print(table)
    print(buffer.getvalue(), end="")


def duration(seconds: float) -> str:
    """Returns a length of time in a unit that keeps it short, such as "40 s" or "2.5 h"."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 100 * _MINUTE:
        return f"{seconds / _MINUTE:.0f} min"
    return f"{seconds / _HOUR:.1f} h"


def _plain(value: object) -> Text:
    """Returns a table cell in which rich reads no markup or emoji code, such as `[red]`."""
    return Text(escape(value))
