"""Holds what the diagnosis of a non-finite step found, and words it for the user."""

import dataclasses
import math

from tf_fractal.data.non_finite import describe_data, describe_rows
from tf_fractal.fit.records import Step
from tf_fractal.monitor.detector import rate_advice
from tf_fractal.monitor.events import Cause, Event
from tf_fractal.steps.cycles import Place

# Stands for the rows in `Finding.explanation`, which are known only once all shards are examined.
ROWS_PLACEHOLDER = "<rows>"


@dataclasses.dataclass(frozen=True)
class Finding:
    """Says where a step's first NaN or infinity arose.

    Attributes:
        cause: The stage of the step at which it arose, or None if that is unknown.
        layer: The name of the layer to blame, if there is one.
        rows: The positions in the batch of the examples to blame.
        subject: What the message calls the culprit, such as "the loss".
        overflow: Whether the values were huge, as opposed to outside a function's domain.
        explanation: Takes the place of the usual explanation of `cause`.
    """

    cause: Cause | None = None
    layer: str | None = None
    rows: tuple[int, ...] = ()
    subject: str = ""
    overflow: bool = False
    explanation: str = ""

    @property
    def is_in_data(self) -> bool:
        """Whether the batch itself holds NaN or infinity."""
        return self.cause in ("inputs", "targets")

    def event(self, step: Step, place: Place | None) -> Event:
        """Returns the "non_finite" event for a step at the given place in its cycle."""
        if math.isfinite(step.loss):
            sound_part = "The loss is finite" if step.losses else "The weights were finite"
            opening = f"{sound_part} at update {step.number}, but the update is not."
        else:
            opening = f"The loss is {step.loss} at update {step.number}."
        message = f"{opening}{list_losses(step)} {self._explain(rate_advice(place))}"
        return Event(
            "non_finite", step.number, step.loss, message, self.cause, self.layer, self.rows
        )

    def _explain(self, advice: str) -> str:
        """Says what happened and what to try. `advice` is a clause on how to lower the rate."""
        where = describe_rows(self.rows)
        if self.explanation:
            return self.explanation.replace(ROWS_PLACEHOLDER, where)
        if self.is_in_data:
            return describe_data(self.subject, self.rows)
        if self.overflow:
            return f"Values grew until {self.subject} overflowed; {advice}, or scale the data."
        if self.cause == "layer":
            return (
                f"The first NaN or infinity comes from {self.subject}{where}. The cause within "
                "that layer is unknown."
            )
        if self.cause == "loss":
            return (
                f"The model's output is finite but {self.subject} is not{where}. Targets out of "
                "range, or a log or division that meets zero, could do that."
            )
        if self.cause == "gradient":
            return (
                f"The forward pass is finite but the gradient through {self.subject} is not"
                f"{where}. A root, norm or power that meets zero could do that."
            )
        return "The cause is unknown."


def list_losses(step: Step) -> str:
    """Returns a sentence to append that gives each loss, or "" unless there are several."""
    if len(step.losses) <= 1:
        return ""
    parts = ", ".join(f"`{name}` is {value:.4g}" for name, value in step.losses.items())
    return f" Of its parts, {parts}."
