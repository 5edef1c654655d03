"""Trains an image classifier, from the command line's flags to the files in a work directory.

`tf-fractal train` and the scripts in `examples/` all take this path:

1. `cli` parses the flags into `settings.Settings`.
2. `preparation` loads the data, and builds the model and its input pipeline.
3. `trainer.Run` resumes from the `workdir`, and has `loop` run the updates of `step`.
4. `outcome` chooses the weights to save, and `report` writes the results.

The networks are in `models`, the loss in `loss`, and the schedules and optimizers in `rates`.
"""
