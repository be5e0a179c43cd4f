"""A small fit takes its gradient in forward mode, and finds what reverse mode does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx
from kalmax._compiler import kernels_are_on
from kalmax._fit.objective import Objective
from kalmax._fit.small import is_small
from kalmax._inference.arguments import run_over
from kalmax._inference.sequences import as_sequences

from .. import awkward
from ..assertions import close


def marked(case, prior):
    noises = (kx.learn.positive(np.ones(A.shape[1])) for A in (case.G, case.E))
    dynamics = kx.LinearDynamics(case.F, next(noises), noise_gain=case.G)
    sensor = kx.LinearSensor(kx.PerRow(case.H), next(noises), noise_gain=case.E)
    if prior == "flat":
        return kx.Model(
            kx.Information(np.zeros(awkward.N), ~case.flat / case.units**2), dynamics, sensor
        )
    return kx.Model(kx.Gaussian.from_factor(case.mean, case.L), dynamics, sensor)


@pytest.mark.parametrize("prior", ["plain", pytest.param("flat", marks=pytest.mark.thorough)])
def test_both_modes_agree_on_awkward_models(prior):
    compared = 0
    for seed in range(100):
        case = awkward.generate(seed, prior)
        model = marked(case, prior)
        raw, fixed = kx.learn.partition((model, None))
        data, dtype = as_sequences(model, case.ys, None, None, None, 0), np.dtype(float)
        forward, reverse = (
            Objective(fixed, data, dtype, small=small).evaluate(raw) for small in (True, False)
        )
        assert forward.status.code == reverse.status.code
        if reverse.status.ok:
            ours, theirs = (np.hstack(jax.tree.leaves(x[:2])) for x in (forward, reverse))
            close(ours, theirs, 1e-6, atol=1e-6)
            compared += 1
    assert compared > 50


def test_long_runs_and_a_users_functions_are_left_to_reverse_mode():
    def run(rows, **options):
        sensor = kx.LinearSensor(1, 1, **options)
        model = kx.Model(kx.Information.flat(1), kx.LinearDynamics(1, 1), sensor)
        return run_over(model, np.zeros(rows), None)

    assert is_small(run(100), 2)
    assert not is_small(run(100_000), 2)
    assert not is_small(run(100, offset=lambda step: jnp.sin(step.t)[None]), 2)


@pytest.mark.skipif(not kernels_are_on(), reason="kernels are off")
def test_the_whole_objective_is_one_kernel():
    sensor = kx.LinearSensor(1, kx.learn.positive(1.0))
    model = kx.Model(kx.Information.flat(1), kx.LinearDynamics(1, 0), sensor)
    with kx.backend("native"):
        close(kx.fit(model, [1.0, -1.0, np.nan, 3.0, -3.0]).params.sensor.noise, 20 / 3, 1e-4)
