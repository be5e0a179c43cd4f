"""Speed and memory, judged by what is compiled and never by a clock."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx
from benchmarks import gaussian

from ..assertions import close
from ..oracle import scalar_model

OPTIMISE = True


def loops_outside_kernels(compiled):
    """The `while` instructions that XLA's runtime steps through, and the kernels that it calls."""
    text = compiled.as_text()
    entry = text[text.index("\nENTRY ") :]
    return len(re.findall(r" while\(", entry)), entry.count("xla_cpu_small_call")


@pytest.mark.parametrize(
    "workload",
    [
        gaussian.linear_filter,
        gaussian.linear_smoother,
        gaussian.linear_gradient,
        gaussian.ekf,
        gaussian.ukf,
        gaussian.sqrt_ekf,
        gaussian.ekf_batch,
    ],
)
@pytest.mark.thorough_except("ekf")
def test_each_loop_is_one_kernel(workload):
    side = workload().ours
    explained = kx.explain(side.function, *side.arguments)
    assert explained and all(loop.native for loop in explained)
    with kx.backend("xla"):
        compiled = jax.jit(side.function).lower(*side.arguments).compile()
    loops, kernels = loops_outside_kernels(compiled)
    assert loops == 0
    assert kernels > 0


def wide_model(q, n=10):
    return kx.Model(
        kx.Gaussian(np.zeros(n), 1),
        kx.LinearDynamics(0.9 * np.eye(n), q),
        kx.LinearSensor(np.eye(1, n), 1),
    )


@pytest.mark.slow
def test_memory_of_the_likelihood_and_its_gradient_on_a_million_rows():
    def temporary_bytes(function):
        ys = jax.ShapeDtypeStruct((1_000_000, 1), float)
        return jax.jit(function).lower(1.0, ys).compile().memory_analysis().temp_size_in_bytes

    def log_likelihood(q, ys):
        return kx.log_likelihood(wide_model(q), ys)

    assert temporary_bytes(log_likelihood) < 100_000
    assert temporary_bytes(jax.grad(log_likelihood)) < 20_000_000


def test_checkpointed_blocks_give_the_same_answer(monkeypatch):
    ys = np.random.default_rng(0).normal(size=23)

    def answer():
        jax.clear_caches()
        return jax.jit(jax.value_and_grad(lambda q: kx.log_likelihood(scalar_model(Q=q), ys)))(0.7)

    expected = answer()
    monkeypatch.setattr("kalmax._engine.run._CARRY_BYTES", 0)
    close(answer(), expected, 1e-12)


def largest_array(function, *arguments):
    shapes = re.findall(r"tensor<((?:\d+x)+)", jax.jit(function).lower(*arguments).as_text())
    return max(np.prod([int(size) for size in shape[:-1].split("x")]) for shape in shapes)


@pytest.mark.slow
def test_many_readings_with_diagonal_noise_cost_no_square():
    rng = np.random.default_rng(0)
    H, variances, ys = (
        rng.normal(size=(3000, 2)),
        rng.uniform(1, 2, 3000),
        rng.normal(size=(1, 3000)),
    )
    model = kx.Model(
        kx.Gaussian([0, 0], 1), kx.LinearDynamics(np.eye(2), 1), kx.LinearSensor(H, variances)
    )

    def run(ys):
        return kx.filter(model, ys, kx.KF(form="sequential"))

    assert largest_array(run, ys) <= H.size
    close(
        run(ys).mean[0], np.linalg.solve(np.eye(2) + H.T / variances @ H, H.T / variances @ ys[0])
    )


def test_a_batch_without_gaps_shares_its_covariances():
    def means(ys):
        return kx.filter(wide_model(1.0, n=6), ys, missing=False).mean

    assert largest_array(jax.vmap(means), np.ones((100, 2, 1))) <= 100 * 6 * 6 * 2
    assert "100x6x6x6" not in jax.jit(jax.vmap(means)).lower(np.ones((100, 2, 1))).as_text()


@pytest.mark.thorough
def test_the_main_verbs_lower_for_cuda_and_tpu():
    def everything(key, q):
        model = kx.Model(
            kx.Gaussian([1, 1], 1),
            kx.Dynamics(lambda x, s: jnp.sin(x), q),
            kx.LinearSensor(np.eye(2), 1),
        )
        ys = kx.simulate(key, model, steps=5, throw=False).measurements
        smoothed = kx.smooth(model, ys, kx.UKF(form="sqrt"), throw=False)
        ahead = kx.forecast(model, smoothed.filtered.final, steps=2, throw=False)
        gradient = jax.grad(lambda model: kx.log_likelihood(model, ys, throw=False))(model)
        study = kx.monte_carlo(key, model, trials=4, steps=5, throw=False)
        belief = kx.update(model, kx.predict(model, model.prior, throw=False), ys[0], throw=False)[
            0
        ]
        return smoothed.mean, ahead.mean, gradient.dynamics.noise, study.nees, belief.mean

    exported = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(
        jax.random.key(0), 1.0
    )
    assert exported.platforms == ("cuda", "tpu")
    assert "HIGHEST" in exported.mlir_module()


@pytest.mark.thorough
def test_a_million_badly_scaled_float32_rows_in_square_root_form():
    scales = np.array([1e4, 1.0, 1e-4])
    F = np.array([[0.999, 0.1, 0], [0, 0.99, 0.1], [0, 0, 0.9]]) * scales[:, None] / scales
    sensor = kx.LinearSensor(np.array([[1, 0, 0], [1, 1e-2, 0]]) / scales, 1e-4)

    def model(dtype):
        prior = kx.Gaussian(np.zeros(3, dtype), dtype(1e4 * scales**2))
        return kx.Model(prior, kx.LinearDynamics(F, scales**2 * [0, 1e-6, 1e-2]), sensor)

    ys = np.float32(kx.simulate(jax.random.key(0), model(np.float64), steps=1_000_000).measurements)
    single, double = (
        kx.filter(model(d), ys.astype(d), kx.KF(form="sqrt")) for d in (np.float32, np.float64)
    )
    assert single.mean.dtype == np.float32
    assert np.max(np.abs(single.mean - double.mean) / double.std) < 0.1
    close(single.std / double.std, 1, 1e-2)
    close(kx.log_likelihood(model(np.float32), ys, kx.KF(form="sqrt")), double.log_likelihood, 1e-4)
