"""The small example scripts, run as a user would run them."""

import re
import shlex
import shutil

import numpy as np
import pytest
from scipy import optimize

from tests.forks import Fork
from tests.helpers import ROOT, finish, read_events


def run_example(name, directory, *flags):
    """Runs a script that writes its results to `directory / "out"`, and returns its output."""
    script = ROOT / "examples" / f"{name}.py"
    output, _ = finish(Fork(script, "--workdir=out", *flags, cwd=directory))
    print(output)  # pytest shows it on a failure.
    return output


def table_rows(output):
    """Returns the cells of each line of the output, keyed by the first cell."""
    rows = (re.split(r"\s{2,}", line.strip()) for line in output.splitlines())
    return {row[0]: row[1:] for row in rows}


def saved_plots(directory):
    return sorted(path.stem for path in (directory / "out").glob("*.png"))


@pytest.mark.slow
def test_the_quickstart_reports_plots_and_logs_its_runs(tmp_path):
    """`benchmarks/quality` runs all six methods, and compares their results."""
    output = run_example("quickstart", tmp_path, "--schedule=preconditioned", "--schedule=auto")
    reported = re.findall(r"^  (\w+) +(?:over )?\d+ ", output, re.MULTILINE)
    assert reported == ["adam", "preconditioned", "preconditioned", "auto"]
    assert saved_plots(tmp_path) == ["loss"]
    assert read_events(tmp_path / "out" / "auto")["fractal/loss"]

    logs = read_events(tmp_path / "out" / "preconditioned")
    shown = np.array(logs["0_by_pass/2_logistic_log10_excess"])[:256, 1]
    real = np.array(logs["fractal/loss"])[:256, 1]
    assert np.corrcoef(10**shown, real)[0, 1] > 0.9999  # Only a cycle's overshoot is left out.

    program, *arguments = shlex.split(output.rpartition("For the logs:")[2])
    assert shutil.which(program)
    assert arguments == ["--logdir", "out"]


@pytest.mark.slow
def test_the_quadratic_example_shows_that_only_the_fractal_order_is_stable(tmp_path):
    rows = table_rows(run_example("quadratic", tmp_path))
    exact, noisy, float32, _ = map(float, rows["fractal"])
    _, ascending_noisy, ascending_float32, _ = map(float, rows["ascending"])
    assert exact < 1e-6
    assert noisy < 1
    assert float32 < 1e-4
    assert ascending_noisy > 1e3 * noisy
    assert ascending_float32 > 1e3 * float32
    assert float(rows["line search, worst start"][0]) == pytest.approx((2 / 2.4) ** 32, rel=0.05)
    assert saved_plots(tmp_path) == ["orderings", "overestimates", "rivals"]


@pytest.mark.slow
def test_the_counterexamples_end_where_the_docs_say(tmp_path):
    output = run_example("counterexamples", tmp_path)
    for fact in ("x = -2.6975", "within 0.2274", "the passcode: ends at -8", "0.1: ends at -4"):
        assert fact in output
    assert saved_plots(tmp_path) == ["combination_lock", "log_cosh", "spiky"]


def test_the_locks_gradient_is_that_of_its_value():
    from examples.counterexamples import lock

    passcode = np.array([1.0, 2.0, 1.5])
    for x in ([1.03, 1.96, 0.01], [0.97, -0.015, 0.3]):
        numeric = optimize.approx_fprime(x, lambda point: lock(point, passcode)[0], 1e-9)
        np.testing.assert_allclose(lock(np.array(x), passcode)[1], numeric, atol=1e-4)
