"""What AutoFractal adds to plain SGD at batch 64: wall-clock, and memory on an endless stream."""

import functools
from collections.abc import Iterator

import keras
import numpy as np

import tf_fractal
from benchmarks import common

COUNT, BATCH = 20000, 64


def fit(auto: bool, epochs: int) -> None:
    keras.backend.clear_session()
    keras.utils.set_random_seed(0)
    model = common.compiled(common.classifier((784,), [64]), keras.optimizers.SGD(0.1))
    callbacks = [tf_fractal.AutoFractal()] * auto
    data = common.epoch(common.mnist(COUNT), BATCH)
    model.fit(data, epochs=epochs, shuffle=False, verbose=0, callbacks=callbacks)


def stream_peak(auto: bool, updates: int) -> float:
    def stream() -> Iterator[common.Data]:
        generator = np.random.default_rng(0)
        while True:
            x = generator.standard_normal((BATCH, 4096), "float32")
            yield x, x[:, :10].argmax(1)

    model = common.compiled(common.classifier((4096,), [16]), keras.optimizers.SGD())
    callbacks = [tf_fractal.AutoFractal()] * auto
    model.fit(stream(), steps_per_epoch=updates, shuffle=False, verbose=0, callbacks=callbacks)
    return common.peak_megabytes()


def time_row(epochs: int) -> list[object]:
    runs = {str(auto): functools.partial(fit, auto, epochs) for auto in (False, True)}
    plain, auto = common.paired_seconds(runs, rounds=5).values()
    return [epochs * -(-COUNT // BATCH), f"{np.median(plain):.1f}", common.ratio(auto, plain)]


def memory_row(updates: int) -> list[object]:
    plain, auto = (common.in_new_process(stream_peak, side, updates) for side in (False, True))
    return [updates, f"{plain:.0f}", f"{auto - plain:.0f}"]


if __name__ == "__main__":
    common.print_table(["Updates", "Plain SGD, s", "Ratio (quartiles)"], map(time_row, (2, 10)))
    common.print_table(["Updates", "`fit` alone, MB", "Added, MB"], map(memory_row, (500, 5000)))
