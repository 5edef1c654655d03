"""Measures the curvature of a compiled model's loss."""

from tf_fractal.curvature.estimate import CurvatureEstimate, estimate_curvature

__all__ = ["CurvatureEstimate", "estimate_curvature"]
