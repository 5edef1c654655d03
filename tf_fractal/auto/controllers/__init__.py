"""One controller for each of `AutoFractal`'s modes: plain SGD, linear models and networks."""
