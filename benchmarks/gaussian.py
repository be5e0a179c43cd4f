"""The Gaussian filters against dynamax, statsmodels and FilterPy, in float64.

Both sides get their matrices as run-time arguments, and give the log-likelihood, means and covariances.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import kalmax as kx

from .race import Race, Side


class Matrices(NamedTuple):
    mean: jax.Array
    cov: jax.Array
    Q: jax.Array
    R: jax.Array
    F: jax.Array | None = None  # None for the turn model
    H: jax.Array | None = None


def turn(x, step=None):
    """One Euler step of (x, y, speed, heading, turn rate)."""
    return x + 0.1 * jnp.array([x[2] * jnp.cos(x[3]), x[2] * jnp.sin(x[3]), 0, x[4], 0])


def radar(x, step=None):
    return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def linear(n=4, m=2):
    """Planar constant velocity; at other sizes, a stable system drawn at random."""
    F, H = np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(2, 4)
    if (n, m) != (4, 2):
        rng = np.random.default_rng(0)
        F, H = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(m, n))
    return Matrices(
        *map(jnp.asarray, (np.zeros(n), np.eye(n), 0.01 * np.eye(n), 0.25 * np.eye(m), F, H))
    )


def turning():
    """The target circles well to one side of the radar, since dynamax cannot wrap a bearing."""
    diagonals = [1, 1, 0.1, 0.01, 1e-4], [1e-3, 1e-3, 1e-5, 1e-5, 1e-8], [0.25, 1e-3]
    return Matrices(
        jnp.array([300.0, 0, 5, 0.3, 0.2]), *(jnp.diag(jnp.array(d)) for d in diagonals)
    )


def model(p):
    if p.F is None:
        return kx.Model(kx.Gaussian(p.mean, p.cov), kx.Dynamics(turn, p.Q), kx.Sensor(radar, p.R))
    return kx.Model(
        kx.Gaussian(p.mean, p.cov), kx.LinearDynamics(p.F, p.Q), kx.LinearSensor(p.H, p.R)
    )


def readings(p, rows, trials=None):
    def draw(key):
        return kx.simulate(key, model(p), steps=rows).measurements

    key = jax.random.key(0)
    return draw(key) if trials is None else jax.vmap(draw)(jax.random.split(key, trials))


def ours(p, ys, method=None, **options):
    result = kx.filter(model(p), ys, method, **options)
    return result.log_likelihood, result.mean, result.cov


def our_likelihood(p, ys):
    return kx.log_likelihood(model(p), ys)


def dynamax(p, ys, unscented=False, smooth=False):
    from dynamax import nonlinear_gaussian_ssm as nonlinear
    from dynamax.linear_gaussian_ssm import inference

    if p.F is not None:
        params = inference.make_lgssm_params(p.mean, p.cov, p.F, p.Q, p.H, p.R)
        result = (inference.lgssm_smoother if smooth else inference.lgssm_filter)(params, ys)
    else:
        params = nonlinear.ParamsNLGSSM(p.mean, p.cov, turn, p.Q, radar, p.R)
        settings = [nonlinear.UKFHyperParams(1.0, 2, 0)] if unscented else []
        run = nonlinear.unscented_kalman_filter if unscented else nonlinear.extended_kalman_filter
        result = run(params, ys, *settings)
    if smooth:
        return result.marginal_loglik, result.smoothed_means, result.smoothed_covariances
    return result.marginal_loglik, result.filtered_means, result.filtered_covariances


def in_noises(log_likelihood):
    """The likelihood of a series or a batch, and its gradient in the symmetric Q and R."""

    def total(noises, p, ys):
        Q, R = ((M + M.T) / 2 for M in noises)
        one = functools.partial(log_likelihood, p._replace(Q=Q, R=R))
        return one(ys) if ys.ndim == 2 else jax.vmap(one)(ys).sum()

    return lambda p, ys: jax.value_and_grad(total)((p.Q, p.R), p, ys)


def against_dynamax(p, shape, target, aim, mine=ours, theirs=dynamax, batched=False):
    ys = readings(p, *shape[::-1])
    sides = (Side(jax.vmap(f, (None, 0)) if batched else f, (p, ys)) for f in (mine, theirs))
    # dynamax adds 1e-9 to the diagonal of whatever it solves with, which limits the agreement.
    return Race(
        *sides, "dynamax", int(np.prod(shape)), target, aim, tolerance=1e-3 if p.F is None else 1e-6
    )


LONG, TURNS, BATCH = (100_000,), (20_000,), (1024, 200)
GRADIENTS = in_noises(our_likelihood), in_noises(lambda p, ys: dynamax(p, ys)[0])
UNSCENTED = functools.partial(ours, method=kx.UKF()), functools.partial(dynamax, unscented=True)


def linear_filter():
    """Linear filter, 100,000 rows"""
    return against_dynamax(linear(), LONG, 15, 40)


def linear_filter_statsmodels():
    """Linear filter, 100,000 rows"""
    return _against_statsmodels(linear(), readings(linear(), *LONG), 4, 12)


def _against_statsmodels(p, ys, target, aim):
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    peer = KalmanFilter(
        2, 4, design=p.H, obs_cov=p.R, transition=p.F, selection=np.eye(4), state_cov=p.Q
    )
    peer.bind(np.array(ys))
    peer.initialize_known(np.array(p.mean), np.array(p.cov))

    def theirs():
        result = peer.filter()
        return result.llf, result.filtered_state.T, result.filtered_state_cov.T

    return Race(
        Side(ours, (p, jnp.asarray(ys))), Side(theirs, jit=False), "statsmodels", *LONG, target, aim
    )


def linear_smoother():
    """Linear smoother"""

    def mine(p, ys):
        result = kx.smooth(model(p), ys)
        return result.filtered.log_likelihood, result.mean, result.cov

    return against_dynamax(linear(), LONG, 10, 30, mine, functools.partial(dynamax, smooth=True))


def linear_gradient():
    """Linear likelihood and its gradient in Q, R"""
    race = against_dynamax(linear(), LONG, 15, 60, *GRADIENTS)
    race.tolerance = 1e-5  # The gradient is a small difference of sums over 100,000 rows.
    return race


def ekf():
    """Turn EKF, 20,000 rows"""
    return against_dynamax(turning(), TURNS, 8, 25)


def ukf():
    """Turn UKF, 20,000 rows"""
    return against_dynamax(turning(), TURNS, 6, 15, *UNSCENTED)


def sqrt_ekf():
    """Turn square-root EKF, 20,000 rows"""
    return against_dynamax(
        turning(), TURNS, 5, 12, functools.partial(ours, method=kx.EKF(form="sqrt"))
    )


def ekf_batch():
    """Turn EKF, vmap of 1,024 x 200"""
    return against_dynamax(turning(), BATCH, 3.5, 12, batched=True)


def ukf_batch():
    """Turn UKF, vmap of 1,024 x 200"""
    return against_dynamax(turning(), BATCH, 3, 8, *UNSCENTED, batched=True)


def ekf_batch_gradient():
    """Gradient of the turn EKF batch"""
    return against_dynamax(turning(), BATCH, 3, 10, *GRADIENTS)


def linear_batch():
    """Linear, 1,024 x 200 without gaps, means only"""
    sides = (lambda p, ys: ours(p, ys, missing=False)[1]), (lambda p, ys: dynamax(p, ys)[1])
    return against_dynamax(linear(), BATCH, 1, 3, *sides, batched=True)


def linear_16():
    """Linear, n=16, m=8"""
    return against_dynamax(linear(16, 8), (10_000,), 2, 5)


def linear_with_gaps():
    """Linear filter with a gap every 50 rows, so the gain never settles"""
    p = linear()
    ys = np.array(readings(p, *LONG))
    ys[::50] = np.nan
    return _against_statsmodels(p, ys, None, None)


def linear_64():
    """Linear, n=64, m=16"""
    return against_dynamax(linear(64, 16), (2_000,), 1, 2)


def linear_16_unfrozen():
    """Linear, n=16, m=8, on 999 rows, too few to freeze the gain"""
    return against_dynamax(linear(16, 8), (999,), None, None)


def linear_64_unfrozen():
    """Linear, n=64, m=16, on 999 rows"""
    return against_dynamax(linear(64, 16), (999,), None, None)


def _live(target, likelihood, jit=True):
    """Predict and update for each reading as it arrives, and read the results on the host."""
    from filterpy.kalman import KalmanFilter

    p = linear()
    ys, live = np.array(readings(p, 2000)), model(p)

    def step(belief, y):
        belief, row = kx.update(live, kx.predict(live, belief, throw=not jit), y, throw=not jit)
        return belief, row.log_likelihood if likelihood else None

    step = jax.jit(step) if jit else step

    def mine():
        belief = live.prior
        for y in ys:
            belief, score = step(belief, y)
            answer = np.asarray(belief.mean), np.asarray(score) if likelihood else None
        return answer

    def theirs():
        peer = KalmanFilter(4, 2)
        peer.x, peer.P, peer.Q, peer.R, peer.F, peer.H = map(np.array, p)
        for y in ys:
            peer.predict()
            peer.update(y)
            answer = peer.x, peer.log_likelihood if likelihood else None
        return answer

    return Race(Side(mine, jit=False), Side(theirs, jit=False), "FilterPy", len(ys), target)


def live_step():
    """`predict` and `update` in one jit, with the likelihood"""
    return _live(1, likelihood=True)


def live_step_mean():
    """`predict` and `update` in one jit, mean only"""
    return _live(None, likelihood=False)


def live_step_bare():
    """`predict` and `update` as bare calls, with the likelihood"""
    return _live(None, likelihood=True, jit=False)
