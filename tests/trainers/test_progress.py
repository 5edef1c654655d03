"""The progress of a run is a live bar on a terminal, and plain lines anywhere else."""

import sys

import pytest

from tf_fractal.trainers.training.progress import ProgressLine

USERS_TEXT = "[red]a class[/] " + "with a long name " * 8


@pytest.fixture(autouse=True)
def narrow_colour_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "80")


def show_a_run(verbose=True):
    with ProgressLine(total_steps=3, epochs=1, verbose=verbose) as progress:
        progress.show(1, 1, 2.5)
        print(USERS_TEXT, flush=True)
        print("a warning", file=sys.stderr)
        progress.show(2, 1, 1.5)
        progress.show(3, 1, 0.5)


def test_a_log_gets_the_first_and_last_updates_in_plain_unwrapped_lines(capsys):
    show_a_run()
    assert capsys.readouterr().out.splitlines() == [
        "update 1/3  epoch 1/1  loss 2.5",
        USERS_TEXT,
        "update 3/3  epoch 1/1  loss 0.5",
    ]


def test_a_terminal_gets_a_bar_and_other_output_stays_text(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    show_a_run()
    output, errors = capsys.readouterr()
    assert "━" in output and "update 3/3  epoch 1/1  loss 0.5" in output
    assert "[red]a class[/]" in output
    assert errors == "a warning\n"


def test_a_worker_that_is_not_the_chief_shows_nothing(capsys):
    show_a_run(verbose=False)
    assert capsys.readouterr().out == f"{USERS_TEXT}\n"
