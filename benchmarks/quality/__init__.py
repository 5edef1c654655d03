"""Comparisons of training quality, each on a few fixed seeds: `make quality`.

They are written as tests, with the fixtures of `tests/conftest.py`, but another seed or other
rounding may turn one of them. So a failure asks for a look at more seeds, and does not fail CI.
"""
