"""Scores PreconditionedSGD through `fit` on a range of drawn jobs, beside Adam and SOAP.

Usage: KERAS_BACKEND=jax python -m benchmarks.jobs [--first 0] [--count 100]
"""

import argparse
import os
import sys

import keras

from benchmarks.jobs import PUBLISHED, measure, report

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=PUBLISHED.start)
    parser.add_argument("--count", type=int, default=len(PUBLISHED))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--no-soap", action="store_true", help="leave out the slowest rival")
    options = parser.parse_args()
    if keras.backend.backend() != "jax":
        sys.exit(
            f"The rivals' harness needs KERAS_BACKEND=jax. Received: {keras.backend.backend()}"
        )
    files = [measure.ADAM, measure.OURS] + [measure.SOAP] * (not options.no_soap)
    numbers = range(options.first, options.first + options.count)
    report.show(measure.results(numbers, files, options.workers))
