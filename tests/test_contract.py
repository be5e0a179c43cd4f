"""One suite for every method: under jit, vmap and grad, in both precisions and back ends, with gaps.

A new rule or method is one more line in the tables below; a new form, one more name in `FORMS`.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from .assertions import close
from .oracle import FORMS, Julier, System, central_difference

RULES = {
    "KF": kx.KF,
    "EKF": kx.EKF,
    "SecondOrderEKF": kx.SecondOrderEKF,
    "UKF": functools.partial(kx.UKF, alpha=0.5),
    "CKF": kx.CKF,
    "GHKF": kx.GHKF,
    "CDKF": kx.CDKF,
    "MCKF": functools.partial(kx.MCKF, 12),
    "SigmaPointFilter": functools.partial(kx.SigmaPointFilter, Julier(1.0)),
}


def twin_modes(model):
    return kx.IMM(dynamics=[model.dynamics] * 2, transition=[[0.9, 0.1], [0.3, 0.7]])


# Each method, or a function that makes it from the model, and how far its randomness may take it
# from the Kalman filter: four times the largest root-mean-square error of any figure, over keys.
METHODS = {
    **{name: (rule(), 0) for name, rule in RULES.items()},
    **{f"CKF-{form}": (kx.CKF(form=form), 0) for form in FORMS[1:]},
    "iterated": (kx.EKF(iterations=3, damping=0.3), 0),
    "MixtureFilter": (kx.MixtureFilter(max_components=2), 0),
    "IMM": (twin_modes, 0),
    "ParticleFilter": (kx.ParticleFilter(4000), 0.12),
    "EnKF": (kx.EnKF(4000), 0.09),
}
ALWAYS_ON_XLA = "ParticleFilter", "EnKF"  # Thousands of points are too many for a kernel.
SYSTEM = System.random(0, n=2, T=5)
KEY = jax.random.key(0)


def scaled(scales):
    return SYSTEM.with_(Q=scales[0] * SYSTEM.Q, R=scales[1] * SYSTEM.R, F=scales[2] * SYSTEM.F)


def brute_force_gradient(objective, at=(1, 1, 1)):
    return central_difference(lambda scales: objective(scaled(scales)), at)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.thorough
def test_every_pairing_filters_smooths_and_differentiates(rule, form):
    def objective(scales):
        model = scaled(scales).model(functions=rule != "KF")
        result = kx.smooth(model, SYSTEM.ys, RULES[rule](form=form), key=KEY)
        return result.filtered.log_likelihood + result.mean.sum() + result.cov[0].sum(), result

    def expected(system):
        mean, cov, log_likelihood = system.given(len(system.ys))
        return log_likelihood + mean.sum() + cov[0, :, 0].sum()

    direction = jnp.array([1.0, -2.0, 0.5])
    along = jax.jit(lambda x: jax.jvp(objective, (x,), (direction,), has_aux=True))
    _, slope, result = along(jnp.ones(3))
    SYSTEM.check_smoother(result)
    close(slope, brute_force_gradient(expected) @ direction, 1e-6)


@pytest.mark.thorough_except(
    *(f"{name}-float64-auto" for name in METHODS),
    *("EKF-float32-auto", "CKF-sqrt-float32-auto", "EKF-float64-xla"),
)
@pytest.mark.parametrize(
    ("name", "dtype", "backend"),
    [
        (name, dtype, backend)
        for name, dtype in itertools.product(METHODS, [np.float32, np.float64])
        for backend in (["auto"] if name in ALWAYS_ON_XLA else ["auto", "xla"])
    ],
)
def test_every_method_under_jit_vmap_and_grad(name, dtype, backend):
    backend = "native" if backend == "auto" and name not in ALWAYS_ON_XLA else backend
    method, randomness = METHODS[name]
    tolerance = max(randomness, 2e-3 if dtype == np.float32 else 1e-6)
    # The readings lie far in the tails, which few points reach unless the sensor is noisier.
    at = np.array([1.0, 10.0 if randomness else 1.0, 1.0])

    def objective(scales, ys):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            model = scaled(scales).model(functions=name != "KF", dtype=dtype)
            chosen = method(model) if callable(method) else method
        with kx.backend(backend):
            result = kx.filter(model, ys, chosen, key=KEY)
        return result.log_likelihood, result

    batch = np.stack([SYSTEM.ys, np.full_like(SYSTEM.ys, np.nan)]).astype(dtype)
    run = jax.jit(jax.vmap(jax.grad(objective, has_aux=True), in_axes=(None, 0)))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        gradients, results = run(at, batch)

    assert results.ok.all()
    assert {results.mean.dtype, results.cov.dtype, results.log_likelihood.dtype} == {
        np.dtype(dtype)
    }
    scaled(at).check_filter(jax.tree.map(lambda x: x[0], results), tolerance, atol=tolerance)
    np.testing.assert_array_equal(results.used[0], ~np.isnan(SYSTEM.ys))
    close(gradients[0], brute_force_gradient(System.log_likelihood, at), tolerance, atol=tolerance)
    close(results.log_likelihood[1], 0, 1e-5 if randomness else 1e-12, atol=1e-12)
    close(gradients[1], 0, 1e-5 if randomness else 1e-12, atol=1e-12)
