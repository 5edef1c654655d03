"""Trains image classifiers from the command line. It needs the `examples` extra.

`command` is the `tf-fractal` command. `data` reads the images, `training` trains on them,
`prediction` classifies new files, and `comparison` sets finished runs side by side.

The trainers use only the public names of `tf_fractal`, and no other part of it imports them.
"""


class UsageError(Exception):
    """Reports bad flags or data. The command prints it as one line and exits with status 1."""
