"""The particle filter and IMM against their peers, and the space-object scenario."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import kalmax as kx

from .race import Race, Side

F = np.eye(4) + 0.1 * np.eye(4, k=2)
H, Q, R = np.eye(2, 4), 0.01 * np.eye(4), 0.25 * np.eye(2)


def _linear(F, Q, H, R):
    return kx.Model(kx.Gaussian(np.zeros(4), 1.0), kx.LinearDynamics(F, Q), kx.LinearSensor(H, R))


def _readings(rows):
    return kx.simulate(jax.random.key(0), _linear(F, Q, H, R), steps=rows, t0=-1).measurements


def particle_filter(rows=500, particles=2000) -> Race:
    """Particle filter, 2,000 particles

    Planar constant velocity, with systematic resampling below half the effective size.
    """
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    def ours(key, F, Q, H, R, ys):
        method = kx.ParticleFilter(particles)
        result = kx.filter(_linear(F, Q, H, R), ys, method, t0=-1, key=key)
        return result.log_likelihood, result.mean, result.cov

    def theirs(key, F, Q, H, R, ys):
        root, whiten = jnp.linalg.cholesky(Q), jnp.linalg.inv(jnp.linalg.cholesky(R))
        peak = jnp.log(jnp.diag(whiten)).sum() - jnp.log(2 * jnp.pi)
        method = build_filter(
            lambda key: jax.random.normal(key, (4,)),
            lambda key, x, y: F @ x + root @ jax.random.normal(key, (4,)),
            lambda before, x, y: peak - jnp.sum((whiten @ (y - H @ x)) ** 2) / 2,
            particles,
            adaptive.ess_decorator(systematic.resampling, 0.5),
        )
        first, key = jax.random.split(key)
        states = cuthbert.filter(method, ys, method.init_prepare(key=first), key=key)
        weights, points = jax.nn.softmax(states.log_weights[1:]), states.particles[1:]
        mean = jnp.einsum("tp,tpi->ti", weights, points)
        offsets = points - mean[:, None]
        cov = jnp.einsum("tp,tpi,tpj->tij", weights, offsets, offsets)
        return states.log_normalizing_constant[-1], mean, cov

    ys = _readings(rows)
    exact = kx.filter(_linear(F, Q, H, R), ys, t0=-1)

    def compare(*answers):
        for log_likelihood, mean, cov in answers:
            assert abs(log_likelihood - exact.log_likelihood) < 0.02 * rows
            assert np.sqrt(np.mean(((mean - exact.mean) / exact.std) ** 2)) < 0.2
            assert abs(np.mean(np.einsum("tii->ti", cov) / exact.std**2) - 1) < 0.1

    arguments = (jax.random.key(1), *map(jnp.asarray, (F, Q, H, R, ys)))
    sides = Side(ours, arguments), Side(theirs, arguments)
    return Race(*sides, peer="cuthbert", rows=rows, target=1, compare=compare)


def imm(rows=2000) -> Race:
    """IMM, three modes

    The same motion, with a quiet, a usual and a manoeuvring mode.
    """
    from filterpy.kalman import IMMEstimator, KalmanFilter

    def ours(F, Qs, H, R, chain, ys):
        method = kx.IMM(kx.KF(), dynamics=[kx.LinearDynamics(F, Q) for Q in Qs], transition=chain)
        result = kx.filter(_linear(F, Qs[0], H, R), ys, method, t0=-1)
        return result.log_likelihood, result.mean, result.cov, result.mode_probabilities

    def theirs(F, Qs, H, R, chain, ys):
        filters = [KalmanFilter(4, 2) for _ in Qs]
        for one, Q in zip(filters, Qs, strict=True):
            one.x, one.F, one.Q, one.H, one.R = np.zeros(4), F, Q, H, R
        bank, total, kept = IMMEstimator(filters, np.ones(3) / 3, chain), 0.0, []
        for y in ys:
            bank.predict()
            before = bank.cbar
            bank.update(y)
            total += np.log(before @ bank.likelihood)
            kept.append((bank.x.copy(), bank.P.copy(), bank.mu.copy()))
        return total, *map(np.array, zip(*kept, strict=True))

    chain = 0.94 * np.eye(3) + 0.02
    arguments = F, np.stack([0.1 * Q, Q, 10 * Q]), H, R, chain, np.asarray(_readings(rows))
    sides = Side(ours, tuple(map(jnp.asarray, arguments))), Side(theirs, arguments, jit=False)
    return Race(*sides, peer="FilterPy", rows=rows, target=30)


# In kilometres and seconds. The pressure is the acceleration for a coefficient of 1 m^2/kg.
GRAVITY, PRESSURE, EARTH_RADIUS, SPIN = 398600.4418, 4.56e-9, 6378.137, 7.2921151467e-5
DAY, TILT, LATITUDE = 86400.0, np.radians(23.44), np.radians(20.7)


def _rates(t, x, xp):
    """Two-body gravity and solar pressure, on position, velocity and the coefficient."""
    season = np.pi + 2 * np.pi * t / (365.25 * DAY)
    sun = xp.array([xp.cos(season), xp.sin(season) * np.cos(TILT), xp.sin(season) * np.sin(TILT)])
    squared = x[0] ** 2 + x[1] ** 2 + x[2] ** 2
    pull = -GRAVITY * x[:3] / (squared * xp.sqrt(squared)) - PRESSURE * x[6] * sun
    return xp.concatenate([x[3:6], pull, xp.zeros(1)])


def _orbit(x, step):
    """Runge-Kutta steps of at most five minutes."""
    count = jnp.ceil(step.dt / 300).astype(int)
    h = step.dt / jnp.maximum(count, 1)

    def advance(i, x):
        t = step.t - step.dt + i * h
        a = _rates(t, x, jnp)
        b = _rates(t + h / 2, x + h / 2 * a, jnp)
        c = _rates(t + h / 2, x + h / 2 * b, jnp)
        return x + h / 6 * (a + 2 * b + 2 * c + _rates(t + h, x + h * c, jnp))

    return jax.lax.fori_loop(0, count, advance, x)


def _telescope(x, step):
    """Right ascension and declination, from a site that is under the object at midnight."""
    turn, ring = SPIN * step.t, np.cos(LATITUDE)
    site = jnp.array([ring * jnp.cos(turn), ring * jnp.sin(turn), np.sin(LATITUDE)])
    line = x[:3] - EARTH_RADIUS * site
    return jnp.array([jnp.arctan2(line[1], line[0]), jnp.arctan2(line[2], jnp.hypot(*line[:2]))])


def track_space_object(coefficient=12.3, seed=0):
    """Find a near-geostationary object's solar pressure coefficient from 14 nights of angles.

    The truth comes from SciPy's integrator. The time includes compiling.
    """
    rng, deviation = np.random.default_rng(seed), np.radians(10 / 3600)
    times = (
        DAY * np.arange(14)[:, None, None] + np.array([[0], [3 * 3600]]) + [0, 60, 120]
    ).ravel()
    orbit, spread = np.array([42000, 0, 0, 0, 3.0807, 0]), np.repeat([1, 1e-4], 3)
    start = np.append(orbit + spread * rng.normal(size=6), coefficient)
    precise = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
    truth = solve_ivp(_rates, (0, times[-1]), start, t_eval=times, args=(np,), **precise).y.T
    ys = jax.vmap(lambda x, t: _telescope(x, kx.Step(t)))(truth, times)
    ys = ys + deviation * rng.normal(size=ys.shape)

    began = time.perf_counter()
    unknown = kx.Mixture.uniform(0.1, 20, 1343, std=0.01)
    means = np.hstack([np.tile(orbit, (1343, 1)), unknown.means])
    variances = np.tile(np.append(spread, 0.01) ** 2, (1343, 1))
    model = kx.Model(
        kx.Mixture(unknown.weights, means, variances),
        kx.Dynamics(_orbit, 0.0),
        kx.Sensor(_telescope, deviation**2, space=kx.Angles(0)),
    )
    method = kx.MixtureFilter(kx.EKF(), max_components=1343, prune=1e-20)
    final = kx.filter(model, ys, method, times=times).final
    return {
        "truth": coefficient,
        "estimate": float(final.mean[6]),
        "deviation": float(final.std[6]),
        "prior_deviation": float(unknown.std[0]),
        "components_left": int(np.isfinite(final.log_weights).sum()),
        "seconds": time.perf_counter() - began,
    }


def space_object():
    """The scenario's figures, checked for accuracy and for time."""
    figures = track_space_object()
    assert abs(figures["estimate"] - figures["truth"]) < 3 * figures["deviation"], figures
    assert figures["deviation"] < 0.02 * figures["prior_deviation"], figures
    assert figures["seconds"] < 120, figures
    return figures
