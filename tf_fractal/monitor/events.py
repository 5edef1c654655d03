"""What the monitor reports: events, and the error that carries one."""

import dataclasses
from typing import Literal

Kind = Literal["spike", "divergence", "non_finite", "stall", "recovery"]
Cause = Literal["inputs", "targets", "layer", "loss", "gradient"]


@dataclasses.dataclass(frozen=True)
class Event:
    """Describes one fault or recovery. `InstabilityMonitor.events` holds a list of them.

    Attributes:
        kind: What happened. "spike" is a loss that jumped and came back, and "divergence" one
            that rose and stayed high. "non_finite" is a NaN or an infinity in a loss or a weight.
            "stall" is a flat loss with a cause in the model, such as dead units. "recovery" is a
            skipped batch or a lowered rate, and follows the event of its fault.
        step: The number of the update that showed it, counted from 0.
        loss: The loss at that update.
        message: A few sentences that say what happened and what to change.
        cause: Where the fault arose: in the "inputs", the "targets", a "layer", the "loss" or the
            "gradient". It is None if that is not known.
        layer: The name of the innermost layer to blame, if any.
        rows: The positions in the batch of the examples to blame, if any.

    Examples:
        >>> import keras, numpy as np, tf_fractal
        >>> x = np.ones((32, 2), "float32")
        >>> x[19, 0] = np.nan
        >>> model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
        >>> model.compile("sgd", "mse")
        >>> monitor = tf_fractal.InstabilityMonitor()
        >>> _ = model.fit(x, np.ones(32), 8, shuffle=False, verbose=0, callbacks=[monitor])
        >>> event = monitor.events[0]
        >>> event.kind, event.step, event.cause, event.rows
        ('non_finite', 2, 'inputs', (3,))
    """

    kind: Kind
    step: int
    loss: float
    message: str
    cause: Cause | None = None
    layer: str | None = None
    rows: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        rows = tuple(int(row) for row in self.rows)  # JSON stores a list.
        object.__setattr__(self, "rows", rows)


class DivergenceError(RuntimeError):
    """Ends a run that has diverged, under `InstabilityMonitor(on_divergence="raise")`.

    Unless the monitor has `restore_weights=False`, the model holds its last healthy weights by
    the time that this is raised.

    Args:
        message: The text of the error.
        event: The fault behind it.

    Attributes:
        event: The `Event` of the fault, which is also in the monitor's `events`.

    Examples:
        >>> import keras, numpy as np, tf_fractal
        >>> model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
        >>> model.compile(keras.optimizers.SGD(learning_rate=10.0), "mse")
        >>> monitor = tf_fractal.InstabilityMonitor(on_divergence="raise")
        >>> try:
        ...     model.fit(np.ones((64, 2)), np.ones(64), 8, verbose=0, callbacks=[monitor])
        ... except tf_fractal.DivergenceError as error:
        ...     print(error.event.kind)
        divergence
    """

    def __init__(self, message: str, event: Event | None = None) -> None:
        super().__init__(message)
        self.event = event
