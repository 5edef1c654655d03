"""What the callback finds out about the data and the model, for the optimizer."""

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import layers

from tf_fractal import PreconditionedSGD
from tf_fractal.auto.recurrence import Recurrence
from tf_fractal.auto.training_plan import TrainingPlanner
from tf_fractal.data.batch import Batch
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import Step, StepData, Update
from tf_fractal.workers import Workers, strategy_of


def padded(rows):
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=1) for row in rows])


KINDS = {
    "numbers with NaN": (lambda generator: np.r_[generator.normal(size=5), np.nan], np.array),
    "large images": (lambda generator: generator.integers(0, 256, (96, 96), "uint8"), np.array),
    "text": (lambda generator: f"naïve {generator.random()}", lambda x: np.array(x, object)),
    "padded text": (
        lambda generator: generator.integers(2, 999, generator.integers(3, 90)),
        padded,
    ),
}


@settings(max_examples=25)
@given(st.sampled_from(list(KINDS)), st.booleans(), st.integers(0, 99), st.integers(0, 31))
def test_shuffled_examples_recur_and_new_ones_do_not_wherever_the_run_resumes(
    kind, repeats, seed, stop
):
    new_row, stacked = KINDS[kind]
    generator = np.random.default_rng(seed)
    rows = []
    recurrence = Recurrence()
    found = []
    for epoch in range(2):
        rows = rows if repeats and epoch else [new_row(generator) for _ in range(1024)]
        for index, places in enumerate(generator.permutation(1024).reshape(32, 32)):
            recurrence.note([Batch(stacked([rows[at] for at in places]), places % 2, None)])
            recurrence = Recurrence(*recurrence.get_state()) if index == stop else recurrence
        found.append(recurrence.end_epoch(1024, Workers(strategy_of(keras.Sequential()))))
    assert found == [None, repeats]


class Wrapped(keras.Model):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def call(self, x):
        return self.inner(x)


def advice_after_an_epoch(model, loss, y):
    """The optimizer is only told; it makes no step."""
    model.compile(PreconditionedSGD(), loss)
    model.optimizer.build(model.trainable_weights)
    progress = FitProgress({"steps": 1, "epochs": 9}, 1, 1)
    planner = TrainingPlanner(model, progress)
    data = (np.ones((len(y), 4, 4, 1)), y)
    batch = StepData(data, [data])
    planner.before_step(batch)
    progress.end_batch()
    step = Step(0, 1, True, 1.0, 1.0, {"loss": 1.0}, len(y), True, [], batch=batch)
    planner.after_update(step._replace(update=Update(1.0, 1.0, len(y))))
    return model.optimizer.plan


def network(outputs, *first):
    return keras.Sequential(
        [keras.Input((4, 4, 1)), *first, layers.Flatten(), layers.Dense(outputs)]
    )


@pytest.mark.parametrize("wrap", [lambda same: same, Wrapped], ids=["sequential", "subclass"])
@pytest.mark.parametrize(
    ("loss", "outputs", "y", "classes"),
    [
        ("binary_crossentropy", 1, np.arange(8) % 2, 2),
        ("categorical_crossentropy", 8, np.eye(8), 8),
        (keras.losses.SparseCategoricalCrossentropy(), 7, np.arange(8) % 7, 7),
        ("mse", 8, np.eye(8), 0),
    ],
)
def test_the_classes_are_counted(wrap, loss, outputs, y, classes):
    assert advice_after_an_epoch(wrap(network(outputs)), loss, y).classes == classes


@pytest.mark.parametrize(
    ("layer", "passes"), [(lambda: layers.RandomRotation(0.1), 0), (layers.RandomFlip, 1)]
)
def test_rows_do_not_repeat_behind_an_augmenting_layer_that_does_more_than_flip(layer, passes):
    model = network(1, keras.Sequential([layer()]))
    assert advice_after_an_epoch(model, "mse", np.ones(8)).passes == passes
