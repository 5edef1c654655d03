import math
import re
import shlex
import shutil

import numpy as np
import pytest
from scipy import optimize

from tests.forks import Fork
from tests.helpers import ROOT, finish, read_events


def run(name, tmp_path):
    """Returns the numbers on each line of the output, by the line's first words."""
    output, _ = finish(Fork(ROOT / "examples" / f"{name}.py", "--workdir=out", cwd=tmp_path))
    print(output)  # pytest shows it on a failure.
    rows = (re.split(r"\s{2,}", line.strip().replace("%", "")) for line in output.splitlines())
    return output, {row[0]: row[1:] for row in rows}


def pictures(tmp_path):
    return sorted(path.stem for path in (tmp_path / "out").glob("*.png"))


@pytest.mark.slow
def test_quickstart(tmp_path):
    output, _ = run("quickstart", tmp_path)
    network, logistic = (
        {
            name: math.inf if over else int(passes)
            for name, over, passes in re.findall(r"^  (\w+) +(over )?(\d+) ", table, re.MULTILINE)
        }
        for table in output.split("passes to target")[1:]
    )
    assert network["preconditioned"] < network["adam"] / 2
    assert max(logistic["fractal"], logistic["auto"]) < logistic["constant"]
    assert logistic["preconditioned_auto"] == min(logistic.values())
    assert pictures(tmp_path) == ["loss"] and read_events(tmp_path / "out" / "auto")["fractal/loss"]
    logs = read_events(tmp_path / "out" / "preconditioned")
    test_losses = 10 ** np.array(logs["0_by_pass/1_network_log10_loss"])[:, 1]
    assert np.max(test_losses / np.minimum.accumulate(test_losses)) < 3  # It never jumps.
    shown, real = (
        np.array(logs[tag])[:256, 1]
        for tag in ("0_by_pass/2_logistic_log10_excess", "fractal/loss")
    )
    assert np.corrcoef(10**shown, real)[0, 1] > 0.9999  # Only a cycle's overshoot is left out.
    program, *arguments = shlex.split(output.rpartition("For the logs:")[2])
    assert shutil.which(program) and arguments == ["--logdir", "out"]


@pytest.mark.slow
def test_quadratic(tmp_path):
    _, rows = run("quadratic", tmp_path)
    fractal, ascending = (np.array(rows[name], float) for name in ("fractal", "ascending"))
    assert fractal[0] < 1e-6 and fractal[1] < 1 and fractal[2] < 1e-4
    assert ascending[1] > 1e3 * fractal[1] and ascending[2] > 1e3 * fractal[2]
    assert float(rows["line search, worst start"][0]) == pytest.approx((2 / 2.4) ** 32, rel=0.05)
    assert pictures(tmp_path) == ["orderings", "overestimates", "rivals"]


@pytest.mark.slow
def test_counterexamples(tmp_path):
    output, _ = run("counterexamples", tmp_path)
    for fact in ("x = -2.6975", "within 0.2274", "the passcode: ends at -8", "0.1: ends at -4"):
        assert fact in output
    assert pictures(tmp_path) == ["combination_lock", "log_cosh", "spiky"]


def test_the_locks_gradient_is_that_of_its_value():
    from examples.counterexamples import lock

    passcode = np.array([1.0, 2.0, 1.5])
    for x in ([1.03, 1.96, 0.01], [0.97, -0.015, 0.3]):
        numeric = optimize.approx_fprime(x, lambda point: lock(point, passcode)[0], 1e-9)
        np.testing.assert_allclose(lock(np.array(x), passcode)[1], numeric, atol=1e-4)
