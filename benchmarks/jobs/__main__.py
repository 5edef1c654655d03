"""Measures PreconditionedSGD's held-out loss on small, randomly sampled tasks, beside its rivals'.

Ours runs through `fit`. Adam and SOAP are tuned for each task. Stored results are reused.

Usage: KERAS_BACKEND=jax python -m benchmarks.jobs [--first 1430] [--count 100] [--no-soap]
"""

import argparse
import os
import sys

import keras

from benchmarks.jobs import measure, report
from benchmarks.tasks.small import PUBLISHED_SEEDS


def main() -> None:
    """Prints the report for the range of seeds on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=PUBLISHED_SEEDS.start, help="the first seed")
    parser.add_argument("--count", type=int, default=len(PUBLISHED_SEEDS), help="how many tasks")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="how many processes")
    parser.add_argument("--no-soap", action="store_true", help="leave out the slowest rival")
    options = parser.parse_args()
    backend = keras.backend.backend()
    if backend != "jax":
        sys.exit(f"The rivals' harness needs KERAS_BACKEND=jax. Received: {backend}")
    files = [measure.ADAM_FILE, measure.OUR_FILE]
    if not options.no_soap:
        files.append(measure.SOAP_FILE)
    seeds = range(options.first, options.first + options.count)
    report.print_report(measure.results(seeds, files, options.workers))


if __name__ == "__main__":
    main()
