"""`fit(loss="long_run")`, on simulated logs whose long-run variances are known."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import kalmax as kx
from kalmax import learn

from ..assertions import close

ROWS = 4000
Q = 1e-3
# An error with unit variance that keeps this share of itself from row to row, and its long-run variance.
DECAY = 0.7
LONG_RUN = (1 + DECAY) / (1 - DECAY)


def walk(q=None, r=None, prior=None, **options):
    dynamics = kx.LinearDynamics(1, learn.positive(1.0) if q is None else q)
    sensor = kx.LinearSensor(1, learn.positive(1.0) if r is None else r, **options)
    return kx.Model(prior or kx.Gaussian(0, 1), dynamics, sensor)


def errors(rng, decay, rows=ROWS):
    return lfilter([np.sqrt(1 - decay**2)], [1, -decay], rng.normal(size=rows))


def log(seed, decay=DECAY):
    rng = np.random.default_rng(seed)
    states = np.cumsum(np.sqrt(Q) * rng.normal(size=ROWS))
    return states, states + errors(rng, decay)


def rmse_and_nees(model, states, ys):
    score = kx.score(kx.filter(model, ys), states[:, None])
    return float(score.rmse[0]), float(score.mean_nees)


def text(fit):
    return " ".join(str(fit).split())


def test_it_finds_the_long_run_variance_with_honest_errors():
    fits = [kx.fit(walk(), log(seed)[1], loss="long_run") for seed in range(12)]
    assert all(fit.converged for fit in fits)
    close([fit.window for fit in fits], (ROWS - 1) / np.sqrt(ROWS) * np.ones(12))
    found = np.array([fit.params.sensor.noise for fit in fits])
    claimed = np.mean([fit.stderr.sensor.noise for fit in fits])
    assert abs(found.mean() - LONG_RUN) < claimed
    assert 0.5 < found.std() / claimed < 1.5
    assert 0.5 < np.median([fit.params.dynamics.noise for fit in fits]) / Q < 2
    assert "Long-run fit over windows of 63.2" in text(fits[0])
    assert not hasattr(fits[0], "aic")
    assert not any("outlast" in text(fit) for fit in fits)


def test_it_beats_the_likelihood_whose_report_points_to_it():
    states, ys = log(0)
    ordinary = kx.fit(walk(), ys)
    assert 'loss="long_run"' in text(ordinary) and ordinary.window is None
    rmse, nees = rmse_and_nees(kx.fit(walk(), ys, loss="long_run").model, states, ys)
    assert rmse < 0.4 * rmse_and_nees(ordinary.model, states, ys)[0]
    assert 0.6 < nees < 1.6


def test_a_variance_that_the_likelihood_takes_to_zero_is_recovered():
    """A moving average's long-run variance is the square of the sum of its weights."""
    rng = np.random.default_rng(0)
    states = np.cumsum(np.sqrt(Q) * rng.normal(size=ROWS))
    ys = states + np.convolve(rng.normal(size=ROWS + 4), [0.5, 1, 2, 1, 0.5], "valid")
    assert kx.fit(walk(), ys).params.sensor.noise < 1e-6
    fit = kx.fit(walk(), ys, loss="long_run")
    assert abs(fit.params.sensor.noise - 25) < 2 * fit.stderr.sensor.noise < 25


@pytest.mark.slow
def test_the_report_says_when_errors_outlast_the_window():
    rng = np.random.default_rng(0)
    ys = log(0, decay=0)[0][:, None] + np.stack([errors(rng, 0.99), errors(rng, 0.99)], axis=1)
    sensor = kx.LinearSensor([[1], [1]], learn.positive(1.0))
    model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, learn.positive(1.0)), sensor)
    assert "outlast the window" in text(kx.fit(model, ys, loss="long_run", window=30))
    assert "outlast the window" not in text(kx.fit(model, ys, loss="long_run", window=400))


@pytest.mark.slow
def test_a_white_sensor_keeps_its_noise_beside_one_whose_errors_last():
    def cart(q, gnss, wheel):
        sensors = {
            "gnss": kx.LinearSensor([[1, 0]], gnss),
            "wheel": kx.LinearSensor([[0, 1]], wheel),
        }
        dynamics = kx.models.constant_velocity(q, dims=1, dt=1)
        return kx.Model(kx.Gaussian([0, 0], [25, 1]), dynamics, sensors)

    slow = kx.LinearDynamics(0.9, 0.76), kx.Gaussian(0, 4)
    world = kx.add_shaping_filter(cart(0.01, 1.0, 0.01), *slow, into_sensor={"gnss": 1})
    ys = kx.simulate(jax.random.key(0), world, steps=3000).measurements
    marked = cart(*[learn.positive(1.0)] * 3)
    fit = kx.fit(marked, ys, loss="long_run")
    close(fit.params.sensor["wheel"].noise, kx.fit(marked, ys).params.sensor["wheel"].noise, 0.1)


def test_a_right_model_is_left_to_the_likelihood():
    kept = 0
    for seed in range(20):
        states, ys = log(seed, decay=0)
        fit = kx.fit(walk(), ys, loss="long_run")
        best = rmse_and_nees(walk(Q, 1.0), states, ys)[0]
        assert rmse_and_nees(fit.model, states, ys)[0] < 1.03 * best
        kept += fit.window is None
    assert kept >= 19
    ordinary = kx.fit(walk(), ys)
    close(
        jax.tree.leaves((fit.params, fit.stderr)),
        jax.tree.leaves((ordinary.params, ordinary.stderr)),
    )
    assert "likelihood's values were kept" in text(fit)
    assert "pass the long-run test" in text(ordinary) and "long_run" not in text(ordinary)


def test_a_fit_is_saved_with_its_window(tmp_path):
    fit = kx.fit(walk(), log(0)[1], loss="long_run", window=40)
    assert fit.window == 40 and "windows of 40, as given" in text(fit)
    kx.save(tmp_path / "fit.npz", fit)
    assert str(kx.load(tmp_path / "fit.npz", like=fit)) == str(fit)


@pytest.mark.slow
def test_values_that_are_not_variances_give_the_same_model():
    """A deviation is not linear in the windows' model, so each step passes over the whole log."""
    ys = log(0)[1]
    plain = kx.fit(walk(), ys, loss="long_run")
    start = learn.positive([1.0, 1.0])
    fit = kx.fit(lambda std: walk(std[0] ** 2, std[1] ** 2), ys, params=start, loss="long_run")
    close(fit.params**2, np.array(jax.tree.leaves(plain.params)), 0.1)


@pytest.mark.slow
def test_a_free_value_is_learned_between_sensors_at_their_own_rates():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.5, 1.5, ROWS))
    states, fast = log(0, decay=0)
    slow = np.full(ROWS, np.nan)
    slow[::4] = states[::4] + 500 + errors(rng, DECAY, ROWS // 4)
    slow[1000:1500] = np.nan
    sensors = {
        "fast": kx.LinearSensor(1, learn.positive(3.0)),
        "slow": kx.LinearSensor(1, learn.positive(3.0), offset=learn.free([490.0])),
    }
    model = kx.Model(kx.Information.flat(1), kx.LinearSDE(0, learn.positive(1.0)), sensors)
    fit = kx.fit(model, {"fast": fast, "slow": slow}, times=times, loss="long_run")
    assert fit.converged and "sensor 'slow'" in text(fit)
    close(fit.window, np.ptp(times[::4]) / np.sqrt(875))
    found, error = fit.params.sensor, fit.stderr.sensor
    assert abs(found["slow"].offset - 500) < 3 * error["slow"].offset < 0.5
    assert abs(found["slow"].noise - LONG_RUN) < 3 * error["slow"].noise


@pytest.mark.slow
def test_a_batch_of_unequal_logs_with_sources_and_a_gate():
    rng = np.random.default_rng(0)
    logs = []
    sources = []
    for rows in 3000, 2000, 2500:
        sources.append(np.arange(rows) % 2)
        noise = np.stack([errors(rng, DECAY, rows // 2) for _ in range(2)], axis=1).ravel()
        logs.append(np.cumsum(np.sqrt(Q) * rng.normal(size=rows)) + noise)
        logs[-1][100::500] += 300
    model = walk(gate=kx.SigmaGate(8))
    fit = kx.fit(model, logs, batch=True, sources=sources, loss="long_run")
    assert fit.converged and fit.model.sensor.gate is not None
    assert abs(fit.params.sensor.noise - LONG_RUN) < 3 * fit.stderr.sensor.noise < LONG_RUN


@pytest.mark.slow
def test_wild_readings_are_left_out_with_a_warning():
    ys = log(0)[1]
    wild = ys.copy()
    wild[[700, 701, 2500]] += 200
    ys[[700, 701, 2500]] = np.nan
    with pytest.warns(UserWarning, match="3 wild readings of the sensor"):
        fit = kx.fit(walk(), wild, loss="long_run")
    close(fit.model.sensor.noise, kx.fit(walk(), ys, loss="long_run").model.sensor.noise, 1e-2)
    with pytest.warns(UserWarning, match="3 wild readings of the sensor"):
        inflation = kx.inflate(walk(Q, 1.0), wild)
    close(inflation.sensor, kx.inflate(walk(Q, 1.0), ys).sensor)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ys": np.ones(30)}, "needs 64 readings"),
        ({"window": 50}, "fill 2 windows of 50"),
        ({"window": -1}, "one positive number"),
        ({"sources": [0, 1]}, "a label for each of the 100 rows"),
        ({"groups": [0, 1]}, "a label for each of the 1 elements"),
        ({"truth": np.ones(100)}, "does not use truth"),
        ({"loss": "likelihood", "window": 5}, 'for loss="long_run" alone'),
        ({"model": walk(r=kx.StudentT(4, 1.0))}, "cannot take StudentT"),
        ({"method": kx.EnKF(8), "key": jax.random.key(0)}, "a Gaussian method"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kx.fit(**{"model": walk(), "ys": np.ones(100), "loss": "long_run"} | options)


def test_it_is_refused_under_jit():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda ys: kx.fit(walk(), ys, loss="long_run"))(np.ones(100))
