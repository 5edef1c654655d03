"""A slow twin of the optimizer, which follows `docs/rule.md` line by line and in its symbols.

It works in float64 NumPy, one layer at a time, with dense preconditioners. `S` is the settings.
"""

import numpy as np


def rms(x, axis=None):
    return np.sqrt(np.mean(np.square(x), axis))


def ratio(above, below, otherwise=0.0):
    if below:
        return above / below
    return otherwise + 0 * above


def cosine(x, y):
    return ratio(np.vdot(x, y), np.linalg.norm(x) * np.linalg.norm(y))


def mean(old, new, share):
    return (1 - share) * old + share * new


def interval(limit, largest):
    return max(2**n for n in range(6) if n == 0 or 2**n <= min(limit, largest))


def next_gain(gain, alpha):
    return np.clip(gain * np.exp(alpha / 2 + 1 / 4), 1e-4, 1)


class Side:
    """The preconditioner of one side of a matrix: A or D."""

    def __init__(self, size):
        self.size = size
        self.U = np.linalg.qr(np.random.default_rng(0).normal(size=(size, min(size, 32))))[0]
        self.Y = np.zeros(self.U.shape)
        self.matrix = np.eye(size)

    def sample(self, X, share):
        self.Y = mean(self.Y, ratio(X @ X.T @ self.U, np.vdot(X, X)), share)

    def iterate(self, damping):
        if not self.Y.any():
            return
        shift = np.linalg.norm(self.Y) / 500
        self.U, values, _ = np.linalg.svd(self.Y + shift * self.U, full_matrices=False)
        values = np.maximum(values - shift, 0)
        self.Y = self.U * values
        rest = max(1 - values.sum(), 0) / (self.size - 32) if self.size > 32 else 0
        damping /= self.size
        shrinkage = np.sqrt((rest + damping) / (np.maximum(values, rest) + damping)) - 1
        self.matrix = np.eye(self.size) + self.U * shrinkage @ self.U.T


class Vector:
    """A variable that follows Adam."""

    def __init__(self, weights):
        self.W = weights
        self.average = weights
        self.M = np.zeros_like(weights)
        self.V = np.zeros_like(weights)

    def scale(self, factor):
        self.M = factor * self.M
        self.V = factor**2 * self.V

    def step(self, G, t, rate, model_tau, S):
        self.gain = next_gain(self.gain, cosine(G, self.M))
        self.M = mean(self.M, G, max(1 / t, 1 - S.beta_1))
        self.V = mean(self.V, G**2, max(1 / t, 1 - S.beta_2))
        size = rate * self.gain * S.vector_scale * S.pretrained_scale**model_tau
        self.W = self.W - size * self.M / np.sqrt(self.V + self.V.mean() / 1000 + 1e-300)


class Matrix:
    """A "kernel", an "embedding" or a "constrained" kernel. A bias is its first row."""

    def __init__(self, weights, kind, has_bias):
        self.W = weights
        self.average = weights
        self.kind = kind
        self.has_bias = has_bias
        self.inputs = slice(int(has_bias), None)
        self.left, self.right = map(Side, weights.shape)
        self.M = 0 * weights
        self.energy = np.zeros(len(weights))
        self.cross = np.zeros(len(weights))
        self.power = 0
        self.agreement = 0
        self.rho = 0
        self.u = 0
        kernel = weights[self.inputs]
        d, k = kernel.shape
        self.starts_small = rms(kernel) < 0.3 / np.sqrt(d)
        self.w = max(rms(kernel), 0.3 / np.sqrt(d))
        unevenness = ratio(np.sum((kernel.T @ kernel) ** 2), np.sum(kernel**2) ** 2)
        self.tau = np.clip((d * k / (d + k + 1) * unevenness - 1 - 24 / min(d, k)) / 0.2, 0, 1)

    def scale(self, factor):
        self.M = factor * self.M
        self.power = factor**2 * self.power

    def unpruned(self, t):
        unpruned = np.ones(self.W.shape)
        if t > 1 and self.kind == "kernel" and self.W[self.inputs].any():
            unpruned[self.inputs] = self.W[self.inputs] != 0
        return unpruned

    def standardized(self, X):
        return (X - np.outer(self.mu, X[0])) / self.sigma[:, None]

    def sample(self, G, t, S):
        j = interval(t / 16, 4)
        if t % j:
            return
        a = min(j * max(2 / (t + j), 1 - S.beta_2), 1)
        self.sample_inputs(G - self.M, t, a, S)
        products = G * self.W
        self.u = mean(self.u, ratio(np.sum(products.sum(0) ** 2), np.sum(products**2), 1), a)
        X = self.standardized(G)
        samples = {self.left: X @ self.right.matrix, self.right: (self.left.matrix @ X).T}
        sides = {"kernel": [self.left, self.right], "embedding": [self.right]}.get(self.kind, [])
        for side in sides:
            side.sample(samples[side], a)
            if t % interval(t / 4, 32) == 0:
                side.iterate(S.damping)

    def sample_inputs(self, E, t, a, S):
        energy = mean(self.energy, ratio(np.sum(E * E, 1), np.vdot(E, E)), a)
        cross = mean(self.cross, ratio(E @ E[0], np.vdot(E, E)), a)
        self.energy = energy
        self.cross = cross
        is_large = energy[0] > energy.mean() / 1e4
        is_correlated = (1 - a) * np.sum(cross**2) > 0.4 * energy[0] * energy.sum()
        self.h = self.has_bias and (is_large or is_correlated)
        self.mu = np.r_[0, cross[1:] / energy[0]] if self.h else 0 * cross
        self.v = np.maximum(energy - self.mu * cross, (1e-5 + 1 / t**2) * energy)[self.inputs]
        squares = np.full(len(E), energy.mean())
        if self.kind == "kernel" and self.v.any():
            typical = np.exp(np.log(self.v[self.v > 0]).mean())
            squares[self.inputs] = self.v + (S.unit_damping + 1 / t) * typical
        if self.h:
            squares[0] = energy[0]
        self.sigma = np.sqrt(squares + 1e-300)

    def step(self, G, t, rate, decay, depth, model_tau, S):
        W = self.W
        rows = self.inputs
        q = max(1 / t, 1 - S.beta_1)

        # Stages 2 and 3: standardize and whiten.
        nesterov = self.standardized(G + (1 - q) ** 2 * (self.M - G))
        Z = self.left.matrix @ nesterov @ self.right.matrix
        self.power = mean(self.power, np.mean(Z**2), q)

        # Stage 4: size.
        alpha = cosine(self.standardized(G), self.standardized(self.M))
        self.gain = next_gain(self.gain, alpha)
        nu = int(self.u < 0.1)
        rate *= self.gain * S.pretrained_scale ** (self.tau / (1 + nu))
        first = self.w * np.sqrt(self.v.sum())
        present = np.sqrt(np.sum(self.v * rms(W[rows], 1) ** 2))
        omega = np.sqrt(first * max(present, first if self.starts_small else first / 1000))
        size = rate * omega * S.normalized_scale ** (nu * (1 - model_tau)) * depth**-S.depth_power
        count = np.sum(self.v / self.sigma[rows] ** 2) + self.h
        step = ratio(size * Z / self.sigma[:, None], np.sqrt(self.power * count))

        # Stage 5: bound.
        for i in range(len(W))[rows]:
            limit = S.trust_ratio * rate * np.sqrt(self.w * max(rms(W[i]), self.w))
            step[i] *= min(1, ratio(limit, rms(step[i]), 1))

        # Stage 6: decay.
        self.agreement = mean(self.agreement, alpha, 1 - S.beta_2)
        noisiness = max(1 - 3 * abs(self.agreement), 0)
        step[rows] += (1 - nu) * min(rate * decay * noisiness, 0.5) * W[rows]
        if self.has_bias:
            step[0] -= self.mu @ (step * self.unpruned(t))
            step *= min(1, ratio(max(rms(W[0]), self.w, 1) / 2, rms(step[0]), 1))

        # Stage 7: rescale.
        self.rho = mean(self.rho, np.sign(np.vdot(G, W)), 1 - S.beta_1)
        trend = self.rho**3 * (max(alpha, 0) ** 2 if self.rho < 0 else 1)
        step += (1 - nu) * S.rescale_rate * rate * np.exp(-t / S.rescale_steps) * trend * W
        self.W = W - step
        self.M = mean(self.M, G, q)


class Twin:
    """The whole optimizer, over a list of `Matrix` and `Vector` layers."""

    def __init__(self, layers, settings):
        self.layers = layers
        self.matrices = [layer for layer in layers if isinstance(layer, Matrix)]
        self.settings = settings
        self.t = 0
        self.norm = 0

    def step(self, gradients, P=0, R=0, B=0, passes=0, N=0, K=6):
        """Makes one update. A plan with B also means that the callback is there."""
        S = self.settings
        self.t += 1
        t = self.t
        rate = S.peak_rate / np.sqrt(1 + t / S.hold_steps)
        if P:
            rate = S.peak_rate * R / P / np.sqrt(1 + t / S.planned_hold_steps)
        decay = S.weight_decay / np.sqrt(1 + t / S.planned_hold_steps)
        if B:
            e = max(passes - 1, 0)
            C = sum(layer.W.size for layer in self.layers)
            decay = S.repeat_decay * e / (e + 2.5) * C / (C + 2 * N) / (K * np.sqrt(B))
        run = min(t, P - R + 1) if P else t

        # Stage 1: clip.
        norm = np.sqrt(sum(np.vdot(G, G) for G in gradients))
        if t == 2 and self.norm > S.clip_factor * norm:
            for layer in self.layers:
                layer.scale(S.clip_factor * norm / self.norm)
            self.norm = S.clip_factor * norm
        kept = min(norm, S.clip_factor * self.norm) if t > 1 else norm
        self.norm = mean(self.norm, kept, max(1 / t, 1 - S.beta_1))
        sizes = [layer.W[layer.inputs].size for layer in self.matrices]
        model_tau = np.average([layer.tau for layer in self.matrices], weights=sizes)
        for layer, gradient in zip(self.layers, gradients, strict=True):
            G = gradient * kept / norm
            if run == 1:
                layer.gain = S.first_gain
            if isinstance(layer, Vector):
                layer.step(G, t, rate, model_tau, S)
                continue
            G = G * layer.unpruned(t)
            layer.sample(G, t, S)
            layer.step(G, t, rate, decay, len(self.matrices), model_tau, S)

        # Stage 8: average.
        window = np.clip(run / 8, 1, S.average_steps)
        if not B and any(layer.u < 0.1 for layer in self.matrices):
            window = 100 * (1 - 0.99**t)
        for layer in self.layers:
            layer.average = mean(layer.average, layer.W, 1 / window)
