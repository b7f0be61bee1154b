"""The benchmark loops as their users would write them by hand. Each keeps the same metrics that `simulate` does
(effort, energy, burden, cases, peak, extinction, and for a trigger its updates and least gap) and returns the mean
final I and the mean effort. None limits its flows or records a trajectory, so each does less work than `simulate`."""

import functools

import numba
import numpy as np

# Isolation SIR under sampled feedback, and the logistic SI plant under the relative trigger.
LAMBDA, BETA, GAMMA, MU, SIGMA, GAIN, PERIOD = 1.0, 0.3, 0.2, 0.1, 0.15, 0.3, 0.024
ALPHA1, ALPHA2, RHO, TRIGGER_GAIN, THRESHOLD = 0.6, 0.25, 0.8, 2.0, 0.8
EXTINCT = 6e-7


def sampled_numpy(paths, steps, dt):
    rng, hold = np.random.Generator(np.random.SFC64(0)), round(PERIOD / dt)
    s, i, r, peak = (np.full(paths, value) for value in (1.2, 0.6, 0.2, 0.6))
    effort, energy, burden, cases, last, new = np.zeros((6, paths))
    for n in range(steps):
        if n % hold == 0:
            u = np.maximum(GAIN * i, 0)
            removed = u * dt
            effort += removed * min(hold, steps - n)
            energy += u * removed * min(hold, steps - n)
        rng.standard_normal(out=new)
        new *= SIGMA * dt**0.5
        new += BETA * dt
        new *= s
        new *= i
        cases += new
        burden += i
        np.putmask(last, i > EXTINCT, n + 1)
        r *= 1 - GAMMA * dt
        r += MU * dt * i
        s *= 1 - GAMMA * dt
        s += LAMBDA * dt
        s -= new
        i *= 1 - (MU + GAMMA) * dt
        i += new
        i -= removed
        np.maximum(peak, i, out=peak)
    return i.mean(), effort.mean()


@numba.njit(parallel=True, fastmath=True)
def sampled_numba(paths, steps, dt):
    out, hold, noise = np.empty((paths, 9)), round(PERIOD / dt), SIGMA * dt**0.5
    for path in numba.prange(paths):
        s, i, r, peak = 1.2, 0.6, 0.2, 0.6
        effort = energy = burden = cases = last = u = 0.0
        wait = 0
        for n in range(steps):
            if wait == 0:
                u, wait = max(GAIN * i, 0.0), hold
            wait -= 1
            new = s * i * (BETA * dt + noise * np.random.standard_normal())
            effort, energy, burden, cases = effort + u * dt, energy + u * u * dt, burden + i * dt, cases + new
            last = (n + 1) * dt if i > EXTINCT else last
            r += (MU * i - GAMMA * r) * dt
            s += (LAMBDA - GAMMA * s) * dt - new
            i += new - ((MU + GAMMA) * i + u) * dt
            peak = max(peak, i)
        out[path] = i, effort, s, r, energy, burden, cases, peak, last
    return out[:, 0].mean(), out[:, 1].mean()


def trigger_numpy(paths, steps, dt):
    rng = np.random.Generator(np.random.SFC64(0))
    s, i, held, peak, updates, gap = (np.full(paths, value) for value in (0.4, 0.3, 0.3, 0.3, 1.0, np.inf))
    effort, energy, burden, cases, last, updated, z = np.zeros((7, paths))
    for n in range(steps):
        due = np.flatnonzero(np.abs(i - held) > THRESHOLD * i)
        held[due] = i[due]
        updates[due] += 1
        gap[due] = np.minimum(gap[due], n - updated[due])
        updated[due] = n
        rng.standard_normal(out=z)
        new = s * i * (dt + RHO * dt**0.5 * z)
        effort += held
        energy += held * held
        burden += i
        cases += new
        np.putmask(last, i > EXTINCT, n + 1)
        s += s * (ALPHA1 - s) * dt - new
        i += new - (i * (ALPHA2 + i) + TRIGGER_GAIN * held) * dt
        np.maximum(peak, i, out=peak)
    return i.mean(), effort.mean() * TRIGGER_GAIN * dt


@numba.njit(parallel=True, fastmath={"contract", "reassoc", "nsz", "arcp"})
def trigger_numba(paths, steps, dt):
    out, noise = np.empty((paths, 10)), RHO * dt**0.5
    for path in numba.prange(paths):
        s, i, held, peak, updates, gap = 0.4, 0.3, 0.3, 0.3, 1.0, np.inf
        effort = energy = burden = cases = last = updated = 0.0
        for n in range(steps):
            if abs(i - held) > THRESHOLD * i:
                held, updates, gap, updated = i, updates + 1, min(gap, n * dt - updated), n * dt
            u, new = TRIGGER_GAIN * held, s * i * (dt + noise * np.random.standard_normal())
            effort, energy, burden, cases = effort + u * dt, energy + u * u * dt, burden + i * dt, cases + new
            last = (n + 1) * dt if i > EXTINCT else last
            s += s * (ALPHA1 - s) * dt - new
            i += new - (i * (ALPHA2 + i) + u) * dt
            peak = max(peak, i)
        out[path] = i, effort, s, energy, burden, cases, peak, last, updates, gap
    return out[:, 0].mean(), out[:, 1].mean()


@functools.cache
def load_jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def scanned(step, start, paths, steps):
    """A jitted `scan` over steps, vectorised over paths. The carry begins with I and the effort."""
    jax, jnp = load_jax()

    def run(key):
        def body(carry, n):
            return step(carry, n, jax.random.normal(jax.random.fold_in(key, n), (paths,))), None

        return jax.lax.scan(body, tuple(jnp.full(paths, value) for value in start), jnp.arange(steps))[0]

    compiled = jax.jit(run)
    return lambda: tuple(float(each.mean()) for each in compiled(jax.random.key(0))[:2])


def sampled_jax(paths, steps, dt):
    jnp, hold = load_jax()[1], round(PERIOD / dt)

    def step(carry, n, z):
        i, effort, s, r, u, energy, burden, cases, peak, last = carry
        u = jnp.where(n % hold == 0, jnp.maximum(GAIN * i, 0), u)
        new = s * i * (BETA * dt + SIGMA * dt**0.5 * z)
        after = i + new - ((MU + GAMMA) * i + u) * dt
        states = s + (LAMBDA - GAMMA * s) * dt - new, r + (MU * i - GAMMA * r) * dt
        totals = energy + u * u * dt, burden + i * dt, cases + new
        return after, effort + u * dt, *states, u, *totals, jnp.maximum(peak, after), jnp.where(i > EXTINCT, n, last)

    return scanned(step, (0.6, 0.0, 1.2, 0.2, 0.0, 0.0, 0.0, 0.0, 0.6, 0.0), paths, steps)


def trigger_jax(paths, steps, dt):
    jnp = load_jax()[1]

    def step(carry, n, z):
        i, effort, s, held, updates, gap, updated, energy, burden, cases, peak, last = carry
        due = jnp.abs(i - held) > THRESHOLD * i
        held = jnp.where(due, i, held)
        log = updates + due, jnp.where(due, jnp.minimum(gap, n - updated), gap), jnp.where(due, n, updated)
        u, new = TRIGGER_GAIN * held, s * i * (dt + RHO * dt**0.5 * z)
        after = i + new - (i * (ALPHA2 + i) + u) * dt
        totals = energy + u * u * dt, burden + i * dt, cases + new
        extremes = jnp.maximum(peak, after), jnp.where(i > EXTINCT, n, last)
        return after, effort + u * dt, s + s * (ALPHA1 - s) * dt - new, held, *log, *totals, *extremes

    return scanned(step, (0.3, 0.0, 0.4, 0.3, 1.0, np.inf, 0.0, 0.0, 0.0, 0.0, 0.3, 0.0), paths, steps)


def drift(y, u, stack):
    s, i, r = y[0], y[1], y[2]
    new = BETA * s * i
    return stack([LAMBDA - GAMMA * s - new, new - (MU + GAMMA) * i - u, MU * i - GAMMA * r, u, u * u, i, new])


START = np.array([1.2, 0.6, 0.2, 0, 0, 0, 0])
_NOISE = SIGMA * np.array([-1.0, 1, 0, 0, 0, 0, 1])


def _segments(steps, dt):
    """The steps in each sampling period; the last may be short."""
    hold = round(PERIOD / dt)
    return [min(hold, steps - first) for first in range(0, steps, hold)]


def sampled_diffrax(paths, steps, dt):
    """diffrax has no sample and hold, so each period is one solve inside a `scan`, and `vmap` covers the paths."""
    jax, jnp = load_jax()
    import diffrax

    def period(y, inputs):
        key, length = inputs
        brownian = diffrax.UnsafeBrownianPath((), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, u: drift(y, u, jnp.stack)),
            diffrax.ControlTerm(lambda t, y, u: _NOISE * y[0] * y[1], brownian),
        )
        u = jnp.maximum(GAIN * y[1], 0)
        solution = diffrax.diffeqsolve(terms, diffrax.Euler(), 0, length, dt, y, u, adjoint=diffrax.ForwardMode())
        return solution.ys[0], None

    lengths = jnp.array(_segments(steps, dt)) * dt
    one_path = lambda key: jax.lax.scan(period, jnp.array(START), (jax.random.split(key, len(lengths)), lengths))[0]  # noqa: E731
    compiled, keys = jax.jit(jax.vmap(one_path)), jax.random.split(jax.random.key(0), paths)
    return lambda: tuple(np.asarray(compiled(keys)).mean(axis=0)[[1, 3]])


def sampled_sdeint(paths, steps, dt):
    import sdeint

    rng, finals = np.random.default_rng(0), []
    for _ in range(paths):
        y = START
        for count in _segments(steps, dt):
            u = max(GAIN * y[1], 0)
            rates = lambda y, t, u=u: drift(y, u, np.array)  # noqa: E731
            noise = lambda y, t: (_NOISE * y[0] * y[1])[:, None]  # noqa: E731
            y = sdeint.itoEuler(rates, noise, y, np.arange(count + 1) * dt, generator=rng)[-1]
        finals.append(y)
    return tuple(np.mean(finals, axis=0)[[1, 3]])


def sampled_python_control(paths, steps, dt):
    """python-control has no Itô integrator, so the Euler step is a discrete-time system driven by normals."""
    import control

    rng, hold = np.random.default_rng(0), round(PERIOD / dt)

    def update(t, x, z, _):
        y, u = x[:-1], max(GAIN * x[1], 0) if round(t / dt) % hold == 0 else x[-1]
        return np.append(y + drift(y, u, np.array) * dt + _NOISE * y[0] * y[1] * dt**0.5 * z[0], u)

    system, times = control.nlsys(update, None, inputs=1, states=8, dt=dt), np.arange(steps + 1) * dt
    responses = (
        control.input_output_response(system, times, rng.standard_normal(steps + 1), [*START, 0]) for _ in range(paths)
    )
    return tuple(np.mean([response.states[:, -1] for response in responses], axis=0)[[1, 3]])
