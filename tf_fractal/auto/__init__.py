"""`AutoFractal` and `suggest_schedule`, which choose learning rates by measuring the model.

`AutoFractal` (`callback`) carries its `memory` from one `fit` to the next. In each `fit`, a
`listener` hands the steps to one of three controllers:

    controllers.plain_sgd: Plain `SGD`. `tuner` and `planners` choose Chebyshev cycles, from what
        `objective` measures on `measured_data`. `conditioning` warns of unscaled features.
    controllers.linear: `PreconditionedSGD` on a linear model with a full batch. `linear_layer`
        reads the Hessian, and `newton` makes a preconditioner of it.
    controllers.network: `PreconditionedSGD` on anything else. `training_plan` and `recurrence`
        tell it of the run, `guard` takes it back after a bad stretch, and `averaging` swaps in
        averaged weights between epochs.

Under all three, `bad_data` and `overfitting` warn the user. `suggest` runs the same tuner outside
`fit`, on a copy of the weights that `rehearsal` trains.
"""

from tf_fractal.auto.callback import AutoFractal
from tf_fractal.auto.suggest import suggest_schedule

__all__ = ["AutoFractal", "suggest_schedule"]
