"""Reads labelled images, however they are stored. It knows nothing of training."""
