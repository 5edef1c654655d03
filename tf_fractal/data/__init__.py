"""Batches of training data, on any back end."""
