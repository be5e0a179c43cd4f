"""The likelihood of the residuals' means over long windows, under the full-rate model.

About a fixed path the model is linear. So the means `z` of a window, and the state's error at its end,
are linear in the error at its start, `e`:

    [z less what was seen; e at the end] = slope e + offset + noise,    noise ~ N(0, cov)

A Kalman filter over the windows then gives the density of `z`. Errors that cancel within a window do not
reach it, and the `R` that fits best is the long-run variance.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._distributions.belief import lazy_cov
from .._engine.run import Run
from .._failures.status import Status
from .._jax.trees import take, tree_where
from .._linalg import matmul, symmetrise
from .cuts import Averaging, Cut
from .linearized import LinearRows, Path, linearized


class Windows(NamedTuple):
    """The model of one cut's windows. The means come first, and the state's error last."""

    slope: Float[Array, "*windows size n"]
    offset: Float[Array, "*windows size"]
    cov: Float[Array, "*windows size size"]


class WindowModel(NamedTuple):
    """The state's error before the first window, and each cut's windows."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    cuts: tuple[Windows, ...]


class WindowPlan(NamedTuple):
    """All that stays fixed for one log while the model's values change."""

    path: Path
    cuts: tuple[Cut, ...]
    start_cov: Float[Array, "n n"] | None  # what stands for a flat prior


def window_model(run: Run, plan: WindowPlan) -> tuple[WindowModel, Status]:
    run, status = run.prepare()
    rows, status = linearized(run, plan.path, status)
    if plan.start_cov is None:
        mean = run.space.subtract(run.model.prior.mean, plan.path.states[0])
        cov = lazy_cov(run.model.prior).matrix()
    else:
        cov = plan.start_cov
        mean = jnp.zeros(len(cov), cov.dtype)
    with jax.default_matmul_precision("highest"):
        cuts = tuple(jax.vmap(_window, (None, 0))(rows, cut) for cut in plan.cuts)
    return WindowModel(mean, cov, cuts), status


def _window(rows: LinearRows, cut: Cut) -> Windows:
    n = rows.F.shape[-1]
    identity = jnp.eye(n, dtype=rows.F.dtype)
    nothing = jax.tree.map(lambda x: jnp.zeros_like(x[0]), rows)._replace(F=identity)
    rows = jax.vmap(tree_where, (0, 0, None))(cut.members >= 0, take(rows, cut.members), nothing)
    H = _averaged(cut.sensors, rows.H)
    seen = _averaged(cut.sensors, rows.residual[..., None]).sum(axis=(0, 2))
    size = len(seen)

    # `reach` is how the means and the last state depend on the state at a row.
    def back(reach: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        F, H = row
        reach += jnp.pad(H, ((0, n), (0, 0)))
        return matmul(reach, F), reach

    last = jnp.pad(identity, ((size, 0), (0, 0)))
    slope, reach = jax.lax.scan(back, last, (rows.F, H), reverse=True)
    offset = jnp.einsum("kin,kn->i", reach, rows.drift) - jnp.pad(seen, (0, n))
    cov = jnp.einsum("kin,kjn->ij", jax.vmap(matmul)(reach, rows.Q), reach)

    scales = jnp.concatenate([sensor.noise_scales.ravel() for sensor in cut.sensors])
    noise = scales[:, None] * _averaged_noise(cut.sensors, rows.R) * scales[None, :]
    cov += jnp.pad(noise, (0, n))
    if rows.cross_cov is not None:
        C = _averaged(cut.sensors, jnp.swapaxes(rows.cross_cov, 1, 2))
        shared = jnp.pad(jnp.einsum("kin,kjn->ij", reach, C) * scales[None, :], ((0, 0), (0, n)))
        cov += shared + shared.T
    # An empty slot reads 0, with the variance at which that has a density of 1.
    empty = jnp.where(scales > 0, 0, 1 / (2 * math.pi)).astype(cov.dtype)
    return Windows(slope, offset, cov + jnp.diag(jnp.pad(empty, (0, n))))


def _averaged(
    sensors: tuple[Averaging, ...], X: Float[Array, "rows m columns"]
) -> Float[Array, "rows means columns"]:
    """Each row's share of each mean of `X`."""
    shares = []
    for weights, turns, _ in sensors:
        own, X = jnp.split(X, [weights.shape[-1]], axis=1)
        own = own if turns is None else jax.vmap(matmul)(turns, own)
        shares.append((weights[..., None] * own[:, None]).reshape(len(own), -1, own.shape[-1]))
    return jnp.concatenate(shares, axis=1)


def _averaged_noise(sensors: tuple[Averaging, ...], R: Array) -> Float[Array, "means means"]:
    """The covariance of the means of white noise, from each row's `R` or its diagonal."""
    length, m = R.shape[:2]
    if R.ndim == 2 and all(sensor.turns is None for sensor in sensors):
        squared = tuple(sensor._replace(weights=sensor.weights**2) for sensor in sensors)
        return jnp.diag(_averaged(squared, R[..., None]).sum(axis=(0, 2)))
    A = _averaged(sensors, jnp.broadcast_to(jnp.eye(m, dtype=R.dtype), (length, m, m)))
    AR = A * R[:, None, :] if R.ndim == 2 else jax.vmap(matmul)(A, R)
    return jnp.einsum("kim,kjm->ij", AR, A)


def window_loss(model: WindowModel) -> Float[Array, ""]:
    """Minus the log density of the means, averaged over the cuts."""
    with jax.default_matmul_precision("highest"):
        start = model.mean, model.cov
        losses = [jax.lax.scan(_filter_step, start, cut)[1].sum() for cut in model.cuts]
    return jnp.mean(jnp.stack(losses))


def _filter_step(belief: tuple[Array, Array], window: Windows) -> tuple[tuple[Array, Array], Array]:
    mean, P = belief
    size = len(window.offset) - len(mean)
    joint_mean = matmul(window.slope, mean) + window.offset
    joint = matmul(matmul(window.slope, P), window.slope.T) + window.cov
    L = jnp.linalg.cholesky(joint[:size, :size])
    columns = jnp.concatenate([-joint_mean[:size, None], joint[:size, size:]], axis=1)
    whitened = solve_triangular(L, columns, lower=True)
    z = whitened[:, 0]
    B = whitened[:, 1:]
    loss = (z @ z + size * math.log(2 * math.pi)) / 2 + jnp.sum(jnp.log(jnp.diag(L)))
    return (joint_mean[size:] + z @ B, symmetrise(joint[size:, size:] - B.T @ B)), loss
