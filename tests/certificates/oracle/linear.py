"""The infected states near a rest without infection, by differences of the model's own functions."""

import numpy as np
import scipy.linalg


def _slopes(model, rest, function):
    """The derivative of a function that is 0 at rest, with a column for each infected state."""
    nudge = 1e-30 * model.size
    return np.array([function(rest + nudge * unit) for unit in np.eye(len(rest))[model.cases]]).T / nudge


def growth_rate(model, rest, params, command):
    """Of a small outbreak without noise, under a command that follows the state."""
    closed = _slopes(model, rest, lambda x: model.drift(x, params, command(x))[model.cases])
    return np.linalg.eigvals(closed).real.max()


def second_moment_map(a, f, g, gap):
    """E[x x'] from one sample to the next, for dx = (a x + f x(t_k)) dt + g x dW."""
    n = len(a)
    zero, eye = np.zeros((n, n)), np.eye(2 * n)
    drift, noise = np.block([[a, f], [zero, zero]]), np.block([[g, zero], [zero, zero]])
    flow = scipy.linalg.expm(gap * (np.kron(drift, eye) + np.kron(eye, drift) + np.kron(noise, noise)))
    copy, read = np.vstack([np.eye(n)] * 2), eye[:n]
    return np.kron(read, read) @ flow @ np.kron(copy, copy)


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def late_factor(a, b, c, g, period, delay):
    """By which the mean square grows in a period, for dx = (a x + b u) dt + g x dW and u = c x(t_k - delay).

    The state is x, the command in force, and those on their way, the oldest first. A period begins as x is read.
    """
    waiting, lead = divmod(delay, period)
    n, size = len(a), len(a) + int(waiting) + 2
    drift, noise = np.zeros((2, size, size))
    drift[:n, :n], drift[:n, n], noise[:n, :n] = a, b, g
    read, act = np.eye(size), np.eye(size)
    read[-1] = np.pad(c, (0, size - n))
    act[n:] = np.eye(size, k=1)[n:]
    if g.any():
        drift = np.kron(drift, np.eye(size)) + np.kron(np.eye(size), drift) + np.kron(noise, noise)
        read, act = np.kron(read, read), np.kron(act, act)
    factor = radius(scipy.linalg.expm((period - lead) * drift) @ act @ scipy.linalg.expm(lead * drift) @ read)
    return factor if g.any() else factor**2


def mean_square_factor(design, rest, params, period, delay=0.0):
    """By which the linearised loop, without limits, grows in a period; or in a unit of time if that is None."""
    model, cases = design.model, design.model.cases
    calm = model.clip(design.command(rest))
    a = _slopes(model, rest, lambda x: model.drift(x, params, calm)[cases])
    g = _slopes(model, rest, lambda x: model.diffusion(x, params, calm)[cases])
    f = _slopes(model, rest, lambda x: model.drift(rest, params, model.clip(design.command(x)))[cases])
    if delay:
        # There is one input, so f has rank 1.
        columns, sizes, rows = np.linalg.svd(f)
        return late_factor(a, columns[:, 0] * sizes[0], rows[0], g, period, delay)
    return radius(second_moment_map(a, f, g, period) if period else second_moment_map(a + f, 0 * f, g, 1.0))
