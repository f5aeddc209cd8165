"""The pseudocode in plain float64 NumPy, for one block. Nothing here uses the package.

Each function maps gradients of shape (T, d) to the iterates w_2 ... w_{T+1}, and adds
the name of each case that it meets to the set `met`.
"""

import math

import numpy as np
from numpy.linalg import norm


def clip(g, bound, met):
    if norm(g) <= bound:
        return g
    met.add("clipped")
    return g * bound / norm(g)


def mirror_map(theta, v, h, alpha, k, met):
    size = norm(theta)
    if size == 0:
        return theta
    if size <= 2 * k * v / h:
        met.add("quadratic")
        f = size**2 / (4 * k**2 * v)
    else:
        met.add("linear")
        f = size / (k * h) - v / h**2
    return alpha * theta / size * math.expm1(f)


def static_alpha(v, g, epsilon, rho):
    if rho is None:
        return epsilon * g / (math.sqrt(v) * math.log(v / g**2) ** 2)
    return epsilon * g ** (2 * rho) / v**rho


def static(gradients, met, lipschitz, epsilon=1.0, rho=None, k=3.0):
    theta, v = 0 * gradients[0], 4 * lipschitz**2
    for g in gradients:
        g = clip(g, lipschitz, met)
        theta, v = theta - g, v + norm(g) ** 2
        alpha = static_alpha(v, lipschitz, epsilon, rho)
        yield mirror_map(theta, v, lipschitz, alpha, k, met)


def dynamic_fixed(gradients, met, lipschitz, eta, epsilon=1.0):
    def alpha(v):
        return epsilon * lipschitz**2 / (v * math.log(v / lipschitz**2) ** 2)

    w, v = 0 * gradients[0], 4 * lipschitz**2
    for g in gradients:
        g = clip(g, lipschitz, met)
        theta = -g
        if norm(w) > 0:
            theta = theta + 2 * w * math.log1p(norm(w) / alpha(v)) / (eta * norm(w))
        v += norm(g) ** 2
        excess = norm(theta) - 2 * eta * norm(g) ** 2
        if excess > 0:
            w = alpha(v) * theta / norm(theta) * math.expm1(eta / 2 * excess)
        else:
            met.update(["shrunk to zero"] if norm(w) > 0 else [])
            w = 0 * w
        yield w


def dynamic(gradients, met, lipschitz, horizon, epsilon=1.0):
    size = max(math.ceil(math.log2(math.sqrt(horizon))), 1)
    etas = [min(2**k / math.sqrt(horizon), 1) / lipschitz for k in range(1, size + 1)]
    members = [dynamic_fixed(gradients, met, lipschitz, x, epsilon / size) for x in etas]
    return map(sum, zip(*members, strict=True))


class Hinted:
    def __init__(self, met, epsilon=1.0, rho=None, k=3.0, first_hint=0.0):
        self.met, self.epsilon, self.rho, self.k, self.h = met, epsilon, rho, k, first_hint
        self.theta = self.squares = 0.0
        self.b = 2 ** (1 / rho) if rho else 4.0
        self.big_b = 4 * self.b

    def step(self, g, hint):
        g = clip(g, self.h, self.met)
        self.theta = self.theta - g
        self.squares += norm(g) ** 2
        self.b += norm(g) ** 2 / self.h**2 if self.h else 0
        self.big_b += 4 * self.b
        self.h = max(self.h, hint)
        if self.rho is None:
            alpha = self.epsilon / (math.sqrt(self.big_b) * math.log(self.big_b) ** 2)
        else:
            alpha = self.epsilon / (self.big_b**self.rho if self.rho else 2)
        v = 4 * self.h**2 + self.squares
        return mirror_map(self.theta, v, self.h, alpha, self.k, self.met)


def hinted(gradients, met, hints, **options):
    return map(Hinted(met, **options).step, gradients, hints)


def scale_free(gradients, met, **options):
    inner, w, h, squared_radius = Hinted(met, **options), 0 * gradients[0], 0.0, 0.0
    for g in gradients:
        clipped, h = clip(g, h, met), max(h, norm(g))
        surrogate = clipped / 2
        if norm(w) > math.sqrt(squared_radius):
            met.add("taut")
            surrogate = surrogate + norm(clipped) * w / norm(w) / 2
        squared_radius += norm(g) / h if h else 0
        w = inner.step(surrogate, h)
        yield clip(w, math.sqrt(squared_radius), set())


def optimistic(gradients, met, lipschitz, guesses=None, epsilon=1.0, rho=None, k=3.0):
    theta = guess = 0 * gradients[0]
    v = 16 * lipschitz**2
    for g, following in zip(
        gradients, gradients if guesses is None else guesses, strict=True
    ):
        g = clip(g, lipschitz, met)
        theta, v = theta - g, v + norm(g - guess) ** 2
        guess = clip(following, lipschitz, met)
        alpha = static_alpha(v, lipschitz, epsilon, rho)
        yield mirror_map(theta - guess, v, 2 * lipschitz, alpha, k, met)


def ader(gradients, met, lipschitz, horizon):
    n = math.ceil(math.log2(1 + 4 * horizon / 7) / 2) + 1
    ranks = np.arange(1, n + 1)
    etas = 2.0 ** (ranks - 1) * 2 / lipschitz * math.sqrt(7 / (2 * horizon))
    weights = (1 + 1 / n) / (ranks * (ranks + 1))
    rate = math.sqrt(2 / (horizon * lipschitz**2 * 2**2))
    experts = np.zeros((n, gradients.shape[1]))
    for g in gradients:
        g = clip(g, lipschitz, met)
        weights = weights * np.exp(-rate * (experts - weights @ experts) @ g)
        weights /= weights.sum()
        experts = np.array([clip(x, 1, set()) for x in experts - np.outer(etas, g)])
        yield weights @ experts


class _Hint:
    """Called with a gradient, it gives it clipped, the hint used, and the next hint."""

    def __init__(self, met):
        self.h, self.seen, self.met = 0.0, 0, met

    def __call__(self, g):
        self.seen += bool(np.any(g))
        if np.any(g) and self.seen == 2 and self.h > 16 * norm(g):
            self.met.add("first hint lowered")
            self.h = 16 * norm(g)
        h = self.h
        if h and norm(g) > 4 * h:
            self.met.add("hint capped")
        self.h = min(max(h, norm(g)), 4 * h) if h else norm(g)
        return clip(g, h, self.met), h, self.h


def _clipped_to_hints(gradients, met):
    return map(_Hint(met), gradients)


def proven(gradients, met, epsilon):
    s, w, squares, losses = 0 * gradients[0], 0 * gradients[0], 0.0, 0.0
    for g, _, h in _clipped_to_hints(gradients, met):
        s, squares, losses = s - g, squares + g @ g, losses + g @ w
        w = _bet(s, squares, epsilon * h - losses, h)
        yield w


def _bet(s, squares, wealth, h):
    if not np.any(s):
        return 0 * s
    b = h * norm(s) / (4 * h**2 + squares + h * norm(s))
    return wealth / h * (b - b**2 / 2) * s / norm(s)


def proven_shared(gradients, met, blocks, epsilon):
    s, x, y = 0 * gradients[0], 0 * gradients[0], np.zeros(1)
    squares, winnings = np.zeros((2, len(blocks)))
    hints, y_hints = [_Hint(met) for _ in blocks], _Hint(met)
    y_s, y_squares, y_winnings, typical, t = np.zeros(1), 0.0, 0.0, 0.0, 0
    for g in gradients:
        clipped, _, y_hint = y_hints(np.array([g @ x]))
        y_s, y_squares = y_s - clipped, y_squares + clipped @ clipped
        y_winnings -= clipped @ y
        y_wealth = 10 * y_hint + y_winnings
        y = np.maximum(_bet(y_s, y_squares, y_wealth, y_hint), -0.5)
        met.update(["held at minus a half"] * (y.item() == -0.5))

        parts, _, new = zip(
            *(h(g[b]) for h, b in zip(hints, blocks, strict=True)), strict=True
        )
        new = np.array(new)
        t += new.any()
        if t in (1, 2, 4, 8, 16) or (t and t % 32 == 0):
            typical = max(typical, np.exp(np.log(new[new > 0]).mean()))
        for i, b in enumerate(blocks):
            clipped = parts[i]
            s[b] -= clipped
            squares[i] += clipped @ clipped
            winnings[i] -= clipped @ x[b]
            wealth = epsilon * min(new[i], typical) + winnings[i]
            x[b] = _bet(s[b], squares[i], wealth, new[i])
        yield (1 + y) * x


def proven_tracking(gradients, met, epsilon):
    thetas = np.zeros((5, gradients.shape[1]))
    rounds = zip(
        _clipped_to_hints(gradients, met), proven(gradients, met, epsilon), strict=True
    )
    for t, ((g, h, next_h), w) in enumerate(rounds, 1):
        for j in range(5 if h else 0):
            eta, theta = t ** (-j / 8) / (2 * h), thetas[j] - g
            size = norm(theta) - eta * (g @ g) / (2 - 2 * eta * h)
            if size <= 0:
                met.add("shrunk to zero")
                thetas[j] = 0
                continue
            thetas[j] = theta * size / norm(theta)
            growth = math.expm1((t + 1) ** (-j / 8) / (2 * next_h) * size)
            w = w + epsilon / (50 * math.sqrt(t + 1)) * growth * theta / norm(theta)
        yield w


def kt(gradients, met, lipschitz, epsilon=1.0):
    w, total, wealth = 0 * gradients[0], 0 * gradients[0], epsilon
    for t, g in enumerate(gradients, 1):
        g = clip(g, lipschitz, met) / lipschitz
        total, wealth = total + g, wealth - g @ w
        w = -total / (t + 1) * wealth
        yield w


def freegrad(gradients, met, lipschitz, epsilon=1.0):
    h, total, v = lipschitz, 0 * gradients[0], lipschitz**2
    for g in gradients:
        g = clip(g, h, met)
        total, v = total + g, v + norm(g) ** 2
        size = norm(total)
        factor = (2 * v + h * size) * h**2 / (2 * (v + h * size) ** 2 * math.sqrt(v))
        yield -epsilon * total * factor * math.exp(size**2 / (2 * v + 2 * h * size))
