"""Runnable examples; each script also runs from any directory."""
