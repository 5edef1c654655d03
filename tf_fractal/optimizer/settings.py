"""Every tuned number of the rule. `docs/rule.md` gives each its place in the equations."""

from typing import Any, NamedTuple

TINY = 1e-30  # keeps 0 / 0 at 0

# These four decide shapes and branches, so they cannot be traced.
WIDEST = 128  # A side up to this width gets a whole matrix as its factor.
# The updates between two samples, and between two renewals: an n-th of the age, and a limit.
SAMPLING, RENEWAL = (12, 16), (3, 64)
# The rows of a huge table that an update works on: an n-th of them, and at least so many.
WINDOW = 32, 2**15


class Settings(NamedTuple):
    """Private. The values may be tensors, so that a search varies them without compiling again."""

    rate: Any = 0.063  # the share of a layer's size that its outputs move, at a gain of 1
    warm_up: Any = 5.0  # updates
    steady: Any = 30.0  # updates before the rate falls as 1/√updates, if the run's end is unknown
    planned_steady: Any = 550.0  # the same, if it is known
    start: Any = 48.0  # updates in which what belongs to the start fades

    fresh: Any = 0.19  # the new gradient's share in the momentum, and in its power
    least_noise: Any = 0.05  # of that, on data with no noise
    fresh_statistics: Any = 0.08  # a new sample's share in the moments
    fresh_signs: Any = 0.25  # and in the running means of signs and of agreement
    fresh_trend: Any = 0.05  # and in the slow ones
    spike: Any = 4.0  # The gradient is limited to this many times its recent size.
    fitted: Any = 0.4  # Below this share of its early square, the gradient shows a lack of noise.
    unit_floor: Any = 0.03  # of the usual variance, added to each input's
    floor: Any = 0.5  # of the mean eigenvalue, added to each of the inputs'
    output_floor: Any = 0.05  # and to each of the outputs'

    depth_power: Any = 0.1  # Layers' moves add up, so each moves less in a deeper model.
    unscaled_size: Any = 2.3  # An embedding, or a layer under a batch norm, moves more.
    trained_size: Any = 0.045  # A matrix whose spectrum shows earlier training moves less,
    normed_size: Any = 0.3  # or this much, if a batch norm takes up its scale.
    least_start: Any = 0.5  # A first size counts as at least this share of Glorot's.
    slack: Any = 3.7  # A layer's size follows its outputs once they are this many times it,
    low_slack: Any = 3.0  # or this many times smaller.
    shrink: Any = 0.55  # the share by which outputs that are far too large shrink in one update
    loud: Any = 30.0  # Outputs whose square starts above this shrink unless the gradient objects.

    first_gain: Any = 0.12
    growth: Any = 0.4  # how fast the gain's logarithm follows the gradients' agreement
    drift: Any = 0.5  # the agreement that a gain below 1 is credited with, after the start
    spring: Any = 0.25  # After the start, one above 1 is charged this, times its logarithm.
    far: Any = 8.0  # the logarithm of the largest gain, once gradients have long agreed
    reach: Any = 2.2  # A row moves by at most this times the rate, in shares of its size,
    largest_share: Any = 0.5  # and never by more than this share.

    decay: Any = 0.2
    repeat_decay: Any = 18.0  # added on data that repeats, over classes and √(updates in a pass)
    repeat_passes: Any = 2.5  # after which half of that applies
    numeric_classes: Any = 6.0  # Targets that are not labels count as this many classes.
    weights_per_row: Any = 2.0  # A model with this many gets half of both,
    directions: Any = 30.0  # and so does one whose gradients scatter in this many directions.
    table_decay: Any = 4.0  # times `decay`, on embeddings

    averaged_share: Any = 8.0  # The final weights average one in this many of the updates,
    longest_average: Any = 64.0  # and no more than this many.
