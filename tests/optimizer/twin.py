"""`docs/rule.md` in float64, one block and one row at a time. It shares only the settings."""

import types

import numpy as np
from scipy import linalg


def over(a, b):
    return a / b if b else 0 * a


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def cosine(a, b):
    return over(np.vdot(a, b), np.linalg.norm(a) * np.linalg.norm(b))


def inverse_root(moments, floor):
    return linalg.inv(linalg.sqrtm(moments + floor * np.eye(len(moments))))


class Block:
    """`kind` is "kernel", "table", "vector" or "projected"."""

    def __init__(self, kind, kernel, bias):
        self.kind, self.W, self.b = kind, np.array(kernel), np.array(bias)
        self.d, self.k = self.W.shape
        self.M, self.m, self.mean_W, self.mean_b = 0 * self.W, 0 * self.b, 0, 0
        self.pi = self.eps = self.chi = self.eps0 = self.nu = self.Ca = self.Cd = self.T = 0
        self.cosine = self.scatter = self.trend = self.rho = self.highest = 0
        self.rhos = np.zeros(self.d)

    def structure(self, overall=0):
        d, k, gram = self.d, self.k, self.W.T @ self.W
        ratio = d * k / (d + k + 1) * over(np.vdot(gram, gram), np.vdot(self.W, self.W) ** 2)
        return np.clip((ratio - 1 - 24 / (min(d, k) + overall * abs(d - k))) / 0.2, 0, 1)

    def standardised(self, X, x):
        return (X - np.outer(self.mu, x)) / self.sigma[:, None], x * self.over_sigma0

    def learn_inputs(self, G, E, e, now, o):
        a, T, pulls = now.a, np.vdot(E, E) + np.vdot(e, e), G * self.W
        self.T += max(1 / now.n, o.fresh_signs) * (T / now.L**2 - self.T)
        T = max(T, self.T * now.L**2)
        self.eps += a * (over((E**2).sum(1), T) - self.eps)
        self.chi += a * (over(E @ e, T) - self.chi)
        self.eps0 += a * (over(e @ e, T) - self.eps0)
        nu = (pulls.sum(0) ** 2).sum() / (pulls**2).sum() if pulls.any() else 1
        self.nu += a * (nu - self.nu)
        if not now.renews:
            return
        has_means = self.chi @ self.chi > self.eps0 * self.eps.sum() * (1 / 4 + now.n**-2)
        least = 1e-3 if self.nu < 0.1 else 1e-11 if has_means else 1e-7
        self.h = float(self.eps0 > least * self.eps.mean())
        self.mu, self.over_sigma0 = (
            self.h * (1 - (now.n + 1) ** -2) * over(self.chi, self.eps0),
            over(self.h, self.eps0**0.5),
        )
        self.v = np.maximum(self.eps - self.mu * self.chi, (1e-5 + now.n**-2) * self.eps)
        usual = np.exp(np.log(self.v[self.v > 0]).mean()) if self.v.any() else 1
        self.eps1 = self.eps0 if self.h else usual
        grown = np.maximum((self.W**2).mean(1) / self.w0**2, 1)
        varies = np.divide(self.v, self.eps, out=0 * self.v, where=self.eps > 0)
        relief = np.maximum(grown * varies / o.unit_floor, 1) ** np.minimum(self.rhos, 0) ** 2
        self.sigma = np.sqrt(self.v + (o.unit_floor + 1 / now.n) * min(usual, self.eps1) / relief)
        if self.kind == "table":
            self.sigma = np.full(self.d, np.sqrt(self.eps.mean()))

    def learn_factors(self, U, u0, V, now, o):
        left, right = (U - V) @ (U - V).T, U.T @ U + np.outer(u0, u0)
        self.Ca += now.a * (over(left, np.trace(left)) - self.Ca)
        self.Cd += now.a * (over(right, np.trace(right)) - self.Cd)
        if now.renews:
            self.A = np.eye(self.d)
            if self.kind == "kernel" and self.d <= 128:
                self.A = inverse_root(self.d * self.Ca, o.floor * now.psi**2)
            is_whole = self.kind in ("kernel", "table") and self.k <= 128
            moments = self.Cd if is_whole else np.diag(np.diag(self.Cd))
            self.D = inverse_root(self.k * moments, o.output_floor * now.psi**2)

    def sample(self, G, g, now, o):
        self.learn_inputs(G, G - self.M, g - self.m, now, o)
        (U, u0), (V, v0) = self.standardised(G, g), self.standardised(self.M, self.m)
        self.learn_factors(U, u0, V, now, o)
        W, h, f = self.W, self.h, (1 - self.tau) * np.exp(-now.u / o.start)
        rows, offset = (W**2).mean(1), self.b + self.mu @ W
        omega, omega0 = np.sqrt(self.eps @ rows), self.w0 * np.sqrt(self.eps.sum())
        is_kernel = self.kind in ("kernel", "projected")
        if is_kernel:
            omega0 = min(omega0, max(omega, np.sqrt(self.eps1)))
        if is_kernel and self.first:
            whole = np.sqrt(omega**2 + self.eps0 * rms(self.b) ** 2)
            omega0 = min(omega0, o.low_slack * whole * self.w0 / self.first)
        size = max(omega0, omega / o.slack)
        size *= o.unscaled_size if not h and (self.nu < 0.1 or self.kind == "table") else 1
        spread = over((self.d + 1) * self.k, (self.v / self.sigma**2).sum() + h)
        spared = o.normed_size if self.nu < 0.1 else o.trained_size
        self.c = size * spared**self.tau * now.matrices**-o.depth_power * np.sqrt(spread)

        self.trend += o.fresh_trend * (cosine(U, V) - self.trend)
        lasting = 0 if self.kind == "projected" else max(self.trend - now.repeated, 0)
        most = np.exp(o.far * lasting**2) * np.sqrt(1 + now.u / o.planned_steady)

        credit = (1 - np.exp(-now.u / o.start)) * o.drift

        def followed(gain, agreement):
            drift = -(1 - f) * o.spring * np.log(gain) if gain > 1 else min(-np.log(gain), credit)
            return np.clip(gain * np.exp(o.growth * (agreement + drift)), 1e-6, most)

        self.gamma = followed(self.gamma, cosine(U, V))
        self.gamma0 = followed(self.gamma0, cosine(u0, v0))

        deviation = (cosine(U, V) - self.cosine) ** 2 if now.n > 1 else 1
        self.scatter += max(1 / now.n, o.fresh_statistics) * (deviation - self.scatter)
        self.cosine += o.fresh_signs * (cosine(U, V) - self.cosine)
        self.rho += o.fresh_signs * (np.sign(np.vdot(G, W) + h * g @ self.b) - self.rho)

        self.highest = max(self.highest, self.rho)
        self.rhos += o.fresh_signs * (np.sign((U * W).sum(1)) - self.rhos)

        def excess(loudness):
            return min(self.gamma, 1) * (1 - 1 / np.maximum(loudness, 1))

        asked, varying = max(self.rho, 0) ** 4, over(self.v * rows, self.eps1)
        quiet = asked**5 * (omega**2 < self.eps1) * (now.pull > 0) * h
        allowed, strength = min(1 + self.rho, 1), o.shrink * f * is_kernel
        at_mean, o2 = self.mu**2 * rows, rms(offset) ** 2
        parts = varying + np.minimum(at_mean, o2 / self.d)
        together = excess(parts.sum()) * np.minimum(over(self.d * parts, parts.sum()), 1)
        alone = varying + np.minimum(at_mean, o2)
        unasked = h * allowed**2 * (self.w0 / max(rms(W), self.w0)) ** 8 * excess(alone / o.loud)
        reasons = asked * excess(alone), asked * together, allowed * self.rhos * excess(varying)
        self.s = strength * (np.max([*reasons, unasked], 0) + quiet)
        sure = self.highest**20 * allowed
        centring = max(asked * excess(o2) + quiet, sure * excess(o2))
        self.s0 = min(h * strength * centring, o.largest_share)
        room = 1 / (1 + (o.directions / (now.directions + 1)) ** 4)
        others = {"table": o.table_decay * now.decay + now.repeats, "vector": 0}
        j = others.get(self.kind, room * (now.decay + now.repeats))
        self.delta = j * min(self.gamma, 1) * o.trained_size**self.tau

    def step(self, G, g, now, o):
        q, eta, W = now.q, now.eta, self.W
        self.M, self.m = self.M + q * (G - self.M), self.m + q * (g - self.m)
        Y, y = self.standardised((1 - q) * self.M + q * G, (1 - q) * self.m + q * g)
        Z, z = self.A @ Y @ self.D, y @ self.D
        self.pi += max(1 / now.t, o.fresh) * (np.vdot(Z, Z) + z @ z - self.pi)
        move, shrinking = np.zeros_like(W), np.zeros_like(W)
        for i in range(self.d):
            kappa = min(eta * self.delta + self.s[i], o.largest_share)
            step = over(eta * self.gamma * self.c * Z[i] / self.sigma[i], np.sqrt(self.pi))
            share = min(eta * o.reach * max(self.gamma, 1), o.largest_share - kappa)
            move[i] = step * min(1, over(share * max(now.psi * rms(W[i]), self.w0), rms(step)))
            shrinking[i] = kappa * W[i]
        bias = over(eta * self.gamma0 * self.c * z * self.over_sigma0, np.sqrt(self.pi))
        bias = bias + self.s0 * (self.b + self.mu @ W) - self.mu @ (move + shrinking)
        most = o.largest_share * max(rms(self.b), self.w0, 1)
        fits = most / max(rms(bias), most)
        self.W, self.b = W - fits * move - shrinking, self.b - fits * bias

    def average(self, share):
        self.mean_W += share * (self.W - self.mean_W)
        self.mean_b += share * (self.b - self.mean_b)


class Twin:
    def __init__(self, blocks, settings):
        self.blocks, self.o = blocks, settings
        self.t = self.n = self.sampled = self.renewed = self.L = self.log_H = self.growing = 0
        self.matrices = [block for block in blocks if block.kind != "vector"]
        overall = np.average(
            [b.structure() for b in self.matrices], weights=[b.W.size for b in self.matrices]
        )
        for block in blocks:
            block.tau = overall if block.kind == "vector" else block.structure(overall)
            glorot = 1 if block.kind == "vector" else np.sqrt(2 / (block.d + block.k))
            block.first = rms(block.W)
            block.w0 = max(block.first, settings.least_start * glorot)
            block.gamma = block.gamma0 = settings.first_gain

    def step(self, gradients, P=None, R=np.inf, N=0, B=1, p=0, classes=0):
        """`gradients` has a kernel's and a bias's for each block."""
        o, t, labels = self.o, self.t + 1, min(classes, 1)
        now = types.SimpleNamespace(t=t, u=t, matrices=len(self.matrices))
        now.eta = o.rate * min(t / o.warm_up, 1) / np.sqrt(1 + t / o.steady)
        run = min(t, P - R + 1) if P else t
        if P:
            share = min(P / (t + R - 1), 1) ** (1 / 3) * R / P
            now.eta = o.rate * min(run / o.warm_up, 1) * share / np.sqrt(1 + t / o.planned_steady)
        left = 1
        if t > 1:
            self.log_H += min(np.exp(-2 * (t - 3) / o.start), 1) * (np.log(self.L) - self.log_H)
            left = max(min((self.L / np.exp(self.log_H)) ** 2 / o.fitted, 1), labels)
        pairs = list(zip(self.blocks, gradients, strict=True))
        now.pull = sum(np.vdot(G, block.W) + g @ block.b for block, (G, g) in pairs)
        self.growing += o.fresh_trend * (-np.sign(now.pull) - self.growing)
        by_heart = np.clip(2 * self.growing, 0, 1) ** 4
        now.psi = max(left, by_heart, np.exp(-run / (4 * o.start)), o.least_noise)
        now.q = max(1 / t, o.fresh * now.psi)
        r, C = max(p - 1, 0), sum(b.W.size for b in self.blocks)
        now.repeated = labels * min(p, 1) / B
        repeats = o.repeat_decay * r / (r + o.repeat_passes) / np.sqrt(B)
        repeats /= classes or o.numeric_classes
        spare = C / (C + o.weights_per_row * N)
        now.decay, now.repeats = now.psi**2 * o.decay * spare, left**2 * repeats * spare

        m = max(np.abs(part).max() for pair in gradients for part in pair)
        if t == 2:
            hindsight = min(1, o.spike * m / self.L)
            self.L *= hindsight
            for b in self.blocks:
                b.M, b.m, b.pi = hindsight * b.M, hindsight * b.m, hindsight**2 * b.pi
        factor = 1 if t == 1 else min(1, o.spike * self.L / m)
        self.t, self.L = t, self.L + now.q * (factor * m - self.L)
        now.L = self.L
        now.directions = sum(1 / (b.scatter + 1 / b.W.size) for b in self.matrices)

        if samples := t - self.sampled >= min(t / 12, 16):
            now.renews = t - self.renewed >= min(t / 3, 64)
            self.n, self.sampled, self.renewed = self.n + 1, t, t if now.renews else self.renewed
            now.n, now.a = self.n, max(2 / (self.n + 1), o.fresh_statistics)
        for block, (G, g) in pairs:
            if samples:
                block.sample(factor * G, factor * g, now, o)
            block.step(factor * G, factor * g, now, o)
        averaging = 1 / max(1, min(run / o.averaged_share, o.longest_average))
        if not P and any(block.nu < 0.1 for block in self.blocks):
            averaging = 0.01 / (1 - 0.99**t)
        for block in self.blocks:
            block.average(averaging)
