"""The batch processor."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close
from ..oracle import System, central_difference

RANGES = [
    6.17737808459220,
    5.56327661282686,
    5.69420161397342,
    6.15294262127432,
    5.46251322092491,
    5.83638064328625,
    6.08236452736002,
    5.40737619817037,
    5.97065615746125,
    5.97369258835895,
    5.40669060248179,
]
RATES = [
    0,
    1.312858634955140,
    -1.544881143816120,
    0.534923988815733,
    0.884698415328368,
    -1.561232489180540,
    1.009799431575470,
    0.317051170392150,
    -1.374530709756060,
    1.367681694432360,
    -0.302111588503166,
]


@pytest.mark.slow
def test_the_spring_and_mass_of_tapley_schutz_and_born():
    sensors = {
        "range": kx.Sensor(lambda x, s: jnp.hypot(x[0], 5.4), 1),
        "rate": kx.Sensor(lambda x, s: x[0] * x[1] / jnp.hypot(x[0], 5.4), 1),
    }
    model = kx.Model(
        kx.Gaussian([4, 0.2], [1000, 100]), kx.LinearSDE([[0, 1], [-6.2 / 1.5, 0]], 0), sensors
    )
    result = kx.batch_estimate(model, {"range": RANGES, "rate": RATES}, times=np.arange(11))
    close(result.mean, [3.00019485, 0.00118181], 1e-8, atol=1e-8)
    close(result.cov, [[0.169348, 0.0127754], [0.0127754, 0.584482]], 1e-6, atol=1e-6)
    history = result.residual_history["range"]
    close(history[0, 0], RANGES[0] - np.hypot(4, 5.4))
    close(history[result.iterations], result.residuals["range"])
    close(result.rms_history["range"][0], np.sqrt(np.mean(history[0] ** 2)))
    close(result.mean_history["range"][1], np.mean(history[1]))
    assert not result.ignored_noise


def test_it_equals_the_smoother_without_process_noise_and_says_so_with():
    system = System.random(0, leads=True)
    with pytest.warns(UserWarning, match="ignored the model's process noise"):
        result = kx.batch_estimate(system.model(), system.ys, t0=-1)
    mean, cov, _ = system.with_(Q=0 * system.Q).given(6)
    close(result.track.mean, mean)
    close(result.track.cov, cov[range(6), :, range(6)])


@pytest.mark.thorough
def test_gps_satellite_one(data):
    table = np.loadtxt(data / "gps_orbits" / "igs19362_positions.csv", delimiter=",", skiprows=1)
    times, _, *position = table[table[:, 1] == 1][:25].T
    ys = np.transpose(position)

    def fit(j2):
        dynamics = kx.models.two_body(j2=j2, spin=7.2921151467e-5, rtol=1e-11)
        model = kx.Model(kx.Information.flat(6), dynamics, kx.LinearSensor(np.eye(3, 6), 1))
        result = kx.batch_estimate(model, ys, times=times, x0=[*ys[0], *(ys[1] - ys[0]) / 900])
        return result.mean, 1e3 * np.sqrt(np.mean(result.residuals**2))

    assert fit(0.0)[1] == pytest.approx(497.3, abs=0.05)
    state, rms = fit(1.08262668e-3)
    assert rms == pytest.approx(54.36, abs=0.005)
    np.testing.assert_allclose(
        state[:3], [9950.53213, -20205.63033, -13973.77289], rtol=0, atol=1e-5
    )
    np.testing.assert_allclose(state[3:], [1.5184812, -0.9272909, 2.4652624], rtol=0, atol=1e-7)


@pytest.mark.slow
def test_gates_angles_gaps_and_an_undetermined_state_in_one_batch():
    sensor = kx.LinearSensor([[1, 0]], 0.01**2, space=kx.Angles(0), gate=kx.SigmaGate(4))
    model = kx.Model(
        kx.Information.flat(2), kx.LinearDynamics([[1, 1], [0, 1]], 0), sensor, space=kx.Angles(0)
    )
    angles = 3 + 0.2 * np.arange(30) + np.random.default_rng(0).normal(0, 0.01, 30)
    ys = np.angle(np.exp(1j * angles))
    ys[[3, 20]] += 1, np.nan
    batch = np.stack([ys, np.where(np.arange(30) == 2, ys, np.nan)])
    results = jax.jit(
        jax.vmap(lambda ys: kx.batch_estimate(model, ys, x0=[2.9, 0.25], throw=False))
    )(batch)
    good = ~np.isin(np.arange(30), [3, 20])
    np.testing.assert_array_equal(results.used[0, :, 0], good)
    close(results.mean[0], np.polyfit(np.arange(30)[good], angles[good], 1)[::-1])
    lost = jax.tree.map(lambda x: x[1], results).undetermined
    close(lost / lost[0, 1], [[-2, 1]])


@pytest.mark.thorough
def test_an_attitude_from_directions():
    truth = jnp.array([0.8, 0.2, -0.4, 0.4])
    sensors = {
        name: kx.models.direction_sensor(1e-4, axis)
        for name, axis in zip("xy", np.eye(3)[:2], strict=True)
    }
    model = kx.Model(
        kx.Gaussian([1, 0, 0, 0], 1e12),
        kx.Dynamics(lambda x, s: x, 0),
        sensors,
        space=kx.Quaternion(),
    )
    ys = {name: sensor.h(truth, kx.Step())[None] for name, sensor in sensors.items()}
    result = kx.batch_estimate(model, ys)
    close(result.mean, truth)
    close(
        result.cov,
        1e-4 * np.linalg.inv(2 * np.eye(3) - sum(y.T @ y for y in ys.values())),
        1e-12,
        atol=1e-12,
    )


@pytest.mark.thorough
def test_its_gradient_is_implicit():
    @jax.jit
    @jax.value_and_grad
    def estimate(p):
        model = kx.Model(
            kx.Gaussian(1, 1),
            kx.SDE(lambda x, s: -p[0] * x**2, 0, rtol=1e-10),
            kx.LinearSensor(1, 0.1),
        )
        return kx.batch_estimate(model, p[1] * jnp.array([2, 0.7, 0.3]), times=[0, 1, 2]).mean[0]

    close(
        estimate(np.ones(2))[1],
        central_difference(lambda p: estimate(p)[0], np.ones(2), 1e-3),
        1e-4,
    )


@pytest.mark.thorough
def test_forward_mode_passes_through_a_wrapped_equation():
    def estimate(rate):
        decay = kx.SDE(lambda x, step: -step.u * x, 0, adjoint=diffrax.ForwardMode())
        model = kx.Model(kx.Information.flat(1), kx.discretize(decay, 1.0), kx.LinearSensor(1, 1))
        return kx.batch_estimate(model, [np.nan, 2.0], inputs=rate * np.ones(2)).mean[0]

    close(jax.jacfwd(estimate)(0.5), 2 * np.exp(0.5), 1e-6)


@pytest.mark.slow
def test_running_out_of_steps_between_gating_rounds_is_not_convergence():
    sensor = kx.LinearSensor([[1, 0]], 0.01, gate=kx.SigmaGate(4))
    model = kx.Model(kx.Information.flat(2), kx.LinearDynamics([[1, 1], [0, 1]], 0), sensor)
    ys = 1 + 0.5 * np.arange(30.0) + 50 * (np.arange(30) == 25)
    assert kx.batch_estimate(model, ys, max_steps=1, throw=False).status.cause == "not_converged"
    close(kx.batch_estimate(model, ys).mean, [1, 0.5])


def test_an_angle_starts_in_the_turn_of_its_information_prior():
    sensor = kx.LinearSensor(1, 0.01, space=kx.Angles(0))
    model = kx.Model(
        kx.Information([31], [10]), kx.LinearDynamics(1, 0), sensor, space=kx.Angles(0)
    )
    result = kx.batch_estimate(model, [-3.1] * 4, x0=[-3.1])
    close(result.mean, (10 * (3.1 - 2 * np.pi) - 400 * 3.1) / 410)
