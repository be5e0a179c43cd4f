import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.signal import lfilter

import kalmax as kx
from kalmax._inference.sequences import as_sequences
from kalmax._kalman.nominal import all_sensors, moved_from, seen_from
from kalmax._long_run.corrections import corrections
from kalmax._long_run.scaling import scaled_model
from kalmax._model.model import state_space

from ..assertions import close, close_with_gaps

ROWS, KEY = 4000, jax.random.key(0)
F, H = np.array([[1, 1], [0, 1.0]]), np.eye(2)
Q = 0.01 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])


def cart(r=(4, 0.01), q=Q, **options):
    sensor = kx.LinearSensor(H, np.array(r, float), **options)
    return kx.Model(kx.Gaussian([0, 0], 1), kx.LinearDynamics(F, q), sensor, names=["x", "v"])


def slow(rng, correlation, rows=ROWS):
    """Noise of unit variance."""
    white = rng.normal(size=rows + 200)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[200:]


def drive(seed, correlation=0.0, wheel=0.0):
    """True states, and readings whose errors have these correlations from row to row."""
    rng = np.random.default_rng(seed)
    w = rng.multivariate_normal([0, 0], Q, ROWS)
    w[0] = rng.normal(size=2)
    v = w[:, 1].cumsum()
    states = np.c_[(w[:, 0] + np.r_[0, v[:-1]]).cumsum(), v]
    return states, states + np.c_[2 * slow(rng, correlation), 0.1 * slow(rng, wheel)]


STATES, YS = drive(0, 0.9)


@pytest.fixture(scope="module")
def inflation():
    return kx.inflate(cart(), YS)


def test_correlated_noise_gets_an_honest_covariance(inflation):
    before, after = (kx.score(kx.filter(m, YS), STATES) for m in (cart(), inflation.model))
    assert before.mean_nees > 6 and 1.5 < after.mean_nees < 2.7
    assert after.rmse[0] < before.rmse[0]
    assert inflation.settled and inflation.enough_data and inflation.ok
    assert inflation.sensor[0] > 5 and inflation.sensor[1] < 1.5
    close(inflation.model.sensor.noise, np.array([4, 0.01]) * inflation.sensor)
    close(inflation.model.dynamics.noise, Q * np.outer(*2 * [inflation.process]) ** 0.5)
    assert "process x " in str(inflation) and "sensor[0] " in str(inflation)


def test_a_drifting_wheel_is_not_blamed_on_the_receiver():
    """The filter's innovations alone would distrust the receiver, and so drift much further."""
    states, ys = drive(0, wheel=0.9)
    found = kx.inflate(cart(), ys)
    before, after = (kx.score(kx.filter(m, ys), states) for m in (cart(), found.model))
    assert found.settled and found.sensor[0] < 1.5
    assert before.mean_nees > 4 and 1 < after.mean_nees < 2.7
    assert after.rmse[0] < before.rmse[0]


def test_elements_that_one_noise_drives_share_a_factor():
    found = kx.inflate(cart(q=0.001 * np.outer([0.5, 1], [0.5, 1])), drive(0)[1])
    assert found.process[0] == found.process[1] > 5 and "process x v " in str(found)


def test_a_right_model_is_left_alone():
    for seed in range(10):
        right = kx.inflate(cart(), drive(seed)[1])
        assert eqx.tree_equal(right.model, cart()) and "Nothing was scaled" in str(right)


def test_white_noise_that_is_too_small_is_raised():
    """Its innovations cancel from row to row, so their long-run variance shows nothing."""
    states, ys = drive(0)
    model = kx.inflate(cart((4, 1e-4)), ys).model
    assert kx.score(kx.filter(model, ys), states).mean_nees < 2.7
    close(np.log(model.sensor.noise), np.log([4, 0.01]), 0, atol=np.log(1.5))


def test_it_says_when_it_did_not_settle_or_had_too_little_data():
    with pytest.warns(UserWarning, match=r"did not settle for .*sensor\[0\]"):
        capped = kx.inflate(cart(), YS, limit=2)
    assert not capped.settled and capped.sensor[0] == 2 and "did not settle" in str(capped)
    with pytest.warns(UserWarning, match=r"too little data for sensor\[1\]\."):
        assert not kx.inflate(cart(), YS * [1, np.nan]).enough_data
    with pytest.warns(UserWarning, match="too little data"):
        assert not kx.inflate(cart(), YS, window=ROWS / 3).enough_data
    with pytest.warns(UserWarning, match="too little data"):
        assert kx.inflate(cart(), YS * np.nan).sensor.tolist() == [1, 1]


def test_a_model_that_is_far_from_a_fit_is_a_warning():
    with pytest.warns(UserWarning, match=r"far from fitting sensor\[0\], so"):
        kx.inflate(cart((0.01, 0.01)), YS)


def test_a_state_without_noise_has_no_factor():
    found = kx.inflate(cart(q=np.diag([0, 0.01])), YS)
    assert found.process[0] == 1 and "no noise" in str(found)


def test_sources_and_groups():
    """Two sources take turns with opposite offsets, which cancel unless they are told apart."""
    known = kx.Model(kx.Gaussian([0, 0], 0), kx.LinearDynamics(F, 0 * Q), cart((1, 1)).sensor)
    turn = np.arange(ROWS) % 2
    ys = np.c_[2 * turn - 1, 0 * turn].astype(float)
    assert kx.inflate(known, ys).sensor.tolist() == [1, 1]
    for sources in turn, np.array(["a", "b"])[turn], np.c_[turn, turn + 0.5]:
        close(kx.inflate(known, ys, sources=sources, window=80).sensor, [40, 1], 0.01)
    close(kx.inflate(known, ys, sources=turn, window=80, groups=[7, 7]).sensor, 20, 0.01)


def test_gates_decide_once_and_stay_in_the_model(inflation):
    wild, gaps, gate = YS.copy(), YS.copy(), kx.SigmaGate(10)
    wild[50::100, 0], gaps[50::100, 0] = 1e9, np.nan
    gated = kx.inflate(cart(gate=gate), wild)
    close(gated.sensor, kx.inflate(cart(), gaps).sensor)
    assert gated.model.sensor.gate == gate
    with pytest.warns(UserWarning, match="gate rejected most readings"):
        locked = kx.inflate(cart(gate=kx.SigmaGate(1e-3)), YS)
    close(locked.sensor, inflation.sensor)


@pytest.mark.thorough
def test_named_sensors_with_shared_process_noise_against_the_formulas():
    rng, C, R = np.random.default_rng(0), np.array([[0.05], [0.02]]), np.diag([4, 0.01, 1])
    rows = np.array([[1, 0], [0, 1], [1, 1.0]])
    sensors = {"b": kx.LinearSensor(rows[1:], R[1:, 1:]), "a": kx.LinearSensor(rows[:1], 4)}
    ys = np.where(rng.uniform(size=(12, 3)) < 0.4, np.nan, rng.normal(size=(12, 3)))
    ys[5] = np.nan
    named = {"a": ys[:, :1], "b": ys[:, 1:]}
    for cross_cov in {"a": C}, None:
        model = kx.Model(
            kx.Gaussian([0, 0], 1), kx.LinearDynamics(F, Q), sensors, cross_cov=cross_cov
        )
        result = jax.device_get(kx.filter(model, named, t0=-1))
        found, _ = corrections(model, None, as_sequences(model, named, None, None, -1, 0, KEY))
        shared = rows @ np.c_[C, 0 * C, 0 * C] * (model.cross_cov is not None)
        expected = np.full_like(ys, np.nan)
        for k, used in enumerate(~np.isnan(ys)):
            S = rows @ result.predicted_cov[k] @ rows.T + R + shared + shared.T
            inverse, r = np.linalg.inv(S[used][:, used]), ys[k] - rows @ result.predicted_mean[k]
            expected[k, used] = inverse @ r[used] / np.sqrt(np.diag(inverse))
        close_with_gaps(np.c_[found.sensors["a"].filtered, found.sensors["b"].filtered], expected)
        # The smoother's estimate of a sensor's noise is the reading less the smoothed one.
        if cross_cov is None:
            left = ys - kx.smooth(model, named, t0=-1).mean @ rows.T
            own = np.c_[found.sensors["a"].smoothed[..., 0], found.sensors["b"].smoothed[..., 0]]
            close(own, np.nan_to_num(left) / np.sqrt(np.diag(R)), 1e-7, atol=1e-12)
        taken = np.diagonal(result.predicted_cov - result.cov, axis1=1, axis2=2)
        taken = np.where(np.isnan(ys).all(axis=1, keepdims=True), np.nan, taken)
        close_with_gaps(
            found.states.filtered, (result.mean - result.predicted_mean) / np.sqrt(taken), 1e-7
        )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    [
        kx.UKF(form="sqrt"),
        kx.EKF(form="ud", iterations=2),
        kx.KF(consider="v"),
        kx.FixedGain(H / 9),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_gaussian_method_finds_the_same_noises(inflation, method):
    close(kx.inflate(cart(), YS, method).sensor, inflation.sensor, 1e-6)


@pytest.mark.thorough
def test_a_flat_prior_and_float32(inflation):
    flat = eqx.tree_at(lambda model: model.prior, cart(), kx.Information.flat(2))
    close(kx.inflate(flat, YS + np.array([1e6, 0])).sensor, inflation.sensor, 0.05)
    single = kx.inflate(*jax.tree.map(lambda x: x.astype(np.float32), (cart(), YS)))
    close(single.sensor, inflation.sensor, 0.1)  # It draws other probes.
    assert {x.dtype for x in jax.tree.leaves(single.model)} == {np.dtype(np.float32)}


@pytest.mark.thorough
def test_several_logs_and_uneven_times():
    sde = kx.LinearSDE([[0, 1], [0, 0]], 0.01, noise_gain=[[0], [1]])
    model = kx.Model(kx.Gaussian([0, 0], 1), sde, cart().sensor)
    kept = np.flatnonzero(np.random.default_rng(0).uniform(size=ROWS) < 0.7)
    gaps = np.where(np.isin(np.arange(ROWS), kept)[:, None], YS, np.nan)[kept[0] :]
    even = kx.inflate(model, gaps, times=np.arange(len(gaps)))
    assert even.sensor[0] > 5 and even.process[0] == 1
    close(kx.inflate(model, YS[kept], times=kept).sensor, even.sensor, 1e-6)

    # A log that is given twice, and one with no readings, add nothing at one window.
    logs, times = [YS[kept], YS[:1000] * np.nan, YS[kept]], [kept, kept[:1000], kept]
    twice = kx.inflate(model, logs, times=times, window=np.ptp(kept) / np.sqrt(len(kept)))
    close(twice.sensor[0], even.sensor[0], 1e-6)


@pytest.mark.slow
def test_outliers_that_the_model_expects_are_not_inflated_for():
    def robust(scale):
        sensors = {
            "gps": kx.LinearSensor(H[:1], kx.StudentT(scale, 3)),
            "wheel": kx.LinearSensor(H[1:], 0.01),
        }
        return kx.Model(cart().prior, cart().dynamics, sensors)

    states, ys = drive(1)
    rng, wheel = np.random.default_rng(1), ys[:, 1]
    ys = {"gps": states[:, 0] + 2 * rng.standard_t(3, ROWS), "wheel": wheel}
    assert eqx.tree_equal(kx.inflate(robust(4), ys).model, robust(4))

    ys["gps"] = states[:, 0] + 2 * slow(rng, 0.9) + 1e3 * (rng.uniform(size=ROWS) < 0.02)
    honest = kx.inflate(robust(4), ys)
    assert 1.5 < kx.score(kx.filter(honest.model, ys), states).mean_nees < 2.7
    close(honest.model.sensor["gps"].noise.scale, 4 * honest.sensor["gps"][0])


def test_a_failure_raises_or_is_reported():
    exact = eqx.tree_at(lambda model: model.prior, cart((0, 0), 0 * Q), kx.Gaussian([0, 0], [0, 0]))
    with pytest.raises(kx.NumericalError, match="row 0"):
        kx.inflate(exact, YS)
    failed = kx.inflate(exact, YS, throw=False)
    assert not (failed.ok or failed.settled) and np.isnan(failed.model.sensor.noise).all()
    assert "Nothing was inflated" in str(failed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": kx.ParticleFilter(10)}, "a Gaussian method"),
        ({"groups": [0, 0, 1]}, "each of the 2 elements"),
        ({"sources": [0, 1]}, "each of the 4000 rows"),
        ({"sources": np.full(ROWS, np.nan)}, "NaN at a row that has a reading"),
        ({"sources": {"gps": []}}, "one unnamed sensor"),
        ({"window": 0}, "one positive number"),
        ({"limit": 0.5}, "at least 1"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kx.inflate(cart(), YS, **options)


def test_it_cannot_be_traced():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda ys: kx.inflate(cart(), ys).sensor)(YS)


GAIN, MIXED = np.array([[1.0], [3.0]]), kx.Mixture([1, 3], [[1, 0], [0, 2]], [[1, 2], [3, 4]])
NOISES = {
    "scalar": {"noise": 2},
    "matrix": {"noise": Q},
    "function": {"noise": lambda step: step.dt},
    "gain": {"noise": 2, "noise_gain": GAIN},
    "gain function": {"noise": 2, "noise_gain": lambda step: step.dt * GAIN},
    "gaussian": {"noise": kx.Gaussian([1, 2], Q)},
    "mixture": {"noise": MIXED},
    "not additive": {"noise": [2], "additive": False},
}


def bent(x, *rest):
    return jnp.sin(x) + (x * rest[0] if len(rest) == 2 else 0)


@jax.jit
def linearized(model):
    """The dynamics and the sensors at one point: their values and slopes, and their noises."""
    x, step = model.prior.mean, kx.Step(*jnp.array([1, 0.5]))
    moved, slope, Q, _ = moved_from(model.dynamics, x, step, state_space(model))
    function, C = all_sensors(model, x, step)
    y, H, R = seen_from(function, x)
    C = jnp.zeros_like(H.T) if C is None else C
    return (moved, slope, y, H), jnp.block([[Q, C], [C.T, R.matrix()]])


def check_scaling(model, process, sensors):
    (values, noise), (same, scaled) = map(
        linearized, (model, scaled_model(model, process, sensors))
    )
    D = np.diag(np.concatenate([process, *sensors.values()]))
    close(scaled, D @ noise @ D, atol=1e-14)
    for found, expected in zip(same, values, strict=True):
        close(found, expected, atol=1e-14)


@pytest.mark.parametrize("kind", NOISES)
def test_each_kind_of_noise_is_scaled_and_nothing_else_changes(kind):
    parts = kx.Dynamics(bent, **NOISES[kind]), kx.Sensor(bent, **NOISES[kind])
    model = kx.Model(kx.Gaussian([1, 2], 1), *parts, cross_cov=0.1 * F)
    check_scaling(model, np.array([2.0, 3]), {"sensor": np.array([5.0, 7])})


def test_noise_that_sensors_share_is_scaled():
    sensors = {"a": kx.LinearSensor(H[:1], 1), "b": kx.LinearSensor(H, 2)}
    model = kx.Model(cart().prior, cart().dynamics, sensors, sensor_cov={("b", "a"): GAIN / 9})
    check_scaling(model, np.array([2.0, 3]), {"a": np.array([4.0]), "b": np.array([5.0, 7])})


@pytest.mark.slow
def test_wrapped_parts_and_quaternions_are_scaled():
    sde = kx.SDE(bent, 2, noise_gain=lambda x, step: x[:, None])
    model = kx.Model(kx.Gaussian([1, 2], 1), kx.discretize(sde, scheme="euler"), cart().sensor)
    model = kx.add_shaping_filter(
        model, kx.LinearDynamics(0.5, 1), kx.Gaussian(1, 1), into_sensor=GAIN
    )
    check_scaling(model, np.array([2.0, 3, 4]), {"sensor": np.array([5.0, 7])})

    space = kx.Quaternion()
    turn = {"noise": [1, 2, 3], "additive": False}
    dynamics = kx.Dynamics(lambda q, w, step: space.add(q, w + 0.3), **turn)
    sensor = kx.Sensor(lambda q, step: q, 1, space=space)
    model = kx.Model(kx.Gaussian([0.5] * 4, 1), dynamics, sensor, space=space)
    check_scaling(model, np.array([2.0, 3, 4]), {"sensor": np.array([5.0, 6, 7])})


@pytest.mark.thorough
def test_a_sum_of_models_whose_arima_part_has_one_shock():
    level = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0.1), kx.LinearSensor(1, 0.5))
    model = kx.models.superpose(level, kx.models.arima([0.5, 0.2], [0.3], noise=1.0), noise=0.2)
    check_scaling(kx.learn.resolve(model), np.array([2.0, 3, 3]), {"sensor": np.array([5.0])})
    found = kx.inflate(model, 3 * kx.simulate(jax.random.key(0), model, steps=ROWS).measurements)
    close(np.r_[found.process, found.sensor], 9, 0.35)


def test_values_for_each_row_keep_their_gaps():
    rows = np.array([block_diag(np.inf, 2), np.full((2, 2), np.nan)])
    model = kx.Model(
        cart().prior, kx.LinearDynamics(F, kx.PerRow([1, 2])), kx.LinearSensor(H, kx.PerRow(rows))
    )
    scaled = scaled_model(model, np.array([2.0, 3]), {"sensor": np.array([5.0, 7])})
    close(scaled.dynamics.noise.values, [[4, 9], [8, 18]])
    close_with_gaps(scaled.sensor.noise.values, [block_diag(np.inf, 98), rows[1]])


def test_a_noise_whose_mean_would_be_scaled_is_refused():
    model = kx.Model(cart().prior, kx.LinearDynamics(F, MIXED, noise_gain=F), cart().sensor)
    with pytest.raises(ValueError, match="the dynamics has a mean"):
        scaled_model(model, np.ones(2), {"sensor": np.ones(2)})


@pytest.mark.thorough
def test_its_model_works_in_other_verbs_and_saves(tmp_path):
    sensor = kx.Sensor(lambda x, v, step: x + v, [4, 0.01], additive=False)
    model = kx.Model(cart().prior, kx.models.constant_velocity(0.01, dims=1), sensor)
    inflation = kx.inflate(model, YS)
    honest, ys = inflation.model, YS[:20]
    plain = cart(
        np.array([4, 0.01]) * inflation.sensor, Q * np.outer(*2 * [inflation.process]) ** 0.5
    )
    expected = kx.smooth(plain, ys)
    close(kx.smooth(honest, ys, kx.UKF()).mean, expected.mean, 1e-7)
    live = kx.Live(honest)
    for y in ys:
        live.step(y)
    close(live.cov, expected.cov[-1])
    kx.export_c(honest, tmp_path, name="cart")
    assert kx.monte_carlo(jax.random.key(0), honest, trials=200, steps=20).verdict == "consistent"
    marked = eqx.tree_at(lambda model: model.sensor.noise, honest, kx.learn.diagonal([1, 1]))
    assert kx.fit(marked, ys).converged

    kx.save(tmp_path / "saved.npz", inflation)
    like = kx.inflate(model, drive(0)[1])
    assert str(kx.load(tmp_path / "saved.npz", like)) == str(inflation) != str(like)
    assert eqx.tree_equal(kx.load(tmp_path / "saved.npz", like).model, honest)
