"""Runs a model on the side of training, and leaves its weights, metrics and seeds unchanged.

`stateless` sets up such a run, and `backends` compiles and differentiates it. Two classes build
on them: `objective.Objective` gives the loss over a data set as a function of the weights, and
`replay.Replayer` shows what each layer did with one batch.
"""
