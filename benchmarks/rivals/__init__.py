"""The optimizers that ours is compared with, and how their learning rates are tuned."""
