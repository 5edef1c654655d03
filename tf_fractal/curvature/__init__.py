"""Curvature of a compiled model's loss, from Hessian-vector products."""

from tf_fractal.curvature.estimate import CurvatureEstimate, estimate_curvature

__all__ = ["CurvatureEstimate", "estimate_curvature"]
