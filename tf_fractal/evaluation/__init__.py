"""Runs a model on the side, and leaves its weights, statistics, metrics and seeds alone."""
