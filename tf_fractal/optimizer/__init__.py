"""`PreconditionedSGD`, a Keras optimizer whose update is a pure function of arrays.

`docs/rule.md` states the update rule. The modules, from the rule outwards:

- `stages` has the rule's eight stages, and `settings` its tuned constants.
- `clock` computes the learning rate and the weight decay of each update.
- `sampling` estimates the statistics that the stages read, and `state` has their records.
- `layouts` reads variables as matrices, and `buckets` batches matrices of similar shape.
- `bucket_steps` chains the stages for one bucket, and `update` for the whole model.
- `stateful` keeps the update's state in Keras variables.
- `preconditioned` is the Keras optimizer. `saving` and `formats` store and restore its state.
"""

from tf_fractal.optimizer.preconditioned import PreconditionedSGD

__all__ = ["PreconditionedSGD"]
