"""Subclasses of the callbacks, as a user would write them. Stored pickles name this module."""

from tf_fractal import AutoFractal, FractalMultiplier, InstabilityMonitor


class TaggedAutoFractal(AutoFractal):
    def __init__(self, tag):
        super().__init__(seed=3)
        self.tag = tag


class TaggedMonitor(InstabilityMonitor):
    def __init__(self, tag):
        super().__init__(on_divergence="warn")
        self.tag = tag


class TaggedMultiplier(FractalMultiplier):
    def __init__(self, tag):
        super().__init__(cycle_length=4)
        self.tag = tag
