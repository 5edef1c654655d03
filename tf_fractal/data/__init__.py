"""Reads, cuts and checks batches of training data, on any back end."""
