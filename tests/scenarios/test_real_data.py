"""Published and recomputed figures on real records."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.io import loadmat

import kalmax as kx
from examples import broad, kitti, mrclam

from ..assertions import close
from ..oracle import long_hand_diffuse_likelihood

OPTIMISE = True


class Woods:
    """Tim Barfoot's Lost in the Woods: a robot among 17 landmarks."""

    def __init__(self, folder):
        log = loadmat(folder / "lost_in_the_woods" / "dataset2.mat", squeeze_me=True)
        self.log, self.landmarks = log, jnp.asarray(log["l"])
        self.ys = np.where(np.tile(log["r"] > 0, 2), np.hstack([log["r"], log["b"]]), np.nan)
        self.inputs = np.stack([log["v"], log["om"]], axis=1)
        poses = np.stack([log["x_true"], log["y_true"], log["th_true"]], axis=1)
        self.prior = kx.Gaussian(poses[0], [1, 1, 0.1])
        self.truth = np.where(log["true_valid"][:, None] > 0, poses, np.nan)
        self.start = {
            "q": kx.learn.diagonal([1e-4] * 3),
            "r": kx.learn.diagonal([log["r_var"], log["b_var"]]),
        }

    def drive(self, x, w, step):
        speed, turn = step.u + w
        return x + 0.1 * jnp.array([speed * jnp.cos(x[2]), speed * jnp.sin(x[2]), turn])

    def sight(self, x, step):
        dx, dy = (
            self.landmarks - x[:2] - self.log["d"] * jnp.array([jnp.cos(x[2]), jnp.sin(x[2])])
        ).T
        return jnp.concatenate([jnp.hypot(dx, dy), jnp.arctan2(dy, dx) - x[2]])

    def model(self, dynamics, r):
        sensor = kx.Sensor(self.sight, jnp.repeat(r, 17), space=kx.Angles(*range(17, 34)))
        return kx.Model(self.prior, dynamics, sensor, space=kx.Angles(2))

    def additive(self, params):
        return self.model(kx.Dynamics(self.drive_exactly, params["q"]), params["r"])

    def drive_exactly(self, x, step):
        return self.drive(x, 0, step)

    def rmse_and_nees(self, result, first=0):
        later = np.arange(len(self.truth))[:, None] >= first
        score = kx.score(result, np.where(later, self.truth, np.nan))
        return np.hypot(*score.rmse[:2]), score.mean_nees


SEQUENTIAL = kx.EKF(form="sequential")


@pytest.fixture(scope="module")
def woods(data):
    return Woods(data)


@pytest.mark.thorough
def test_lost_in_the_woods_with_the_published_noise(woods):
    log = woods.log
    dynamics = kx.Dynamics(woods.drive, [log["v_var"], log["om_var"]], additive=False)
    result = kx.smooth(
        woods.model(dynamics, np.array([log["r_var"], log["b_var"]])), woods.ys, inputs=woods.inputs
    )
    assert result.filtered.log_likelihood == pytest.approx(171829.050, abs=1e-3)
    rmse, nees = woods.rmse_and_nees(result.filtered)
    assert (rmse, woods.rmse_and_nees(result)[0]) == pytest.approx((0.063675, 0.056051), abs=1e-6)
    assert nees == pytest.approx(541.9, abs=0.05)


@pytest.mark.thorough
def test_lost_in_the_woods_tuned_by_likelihood_and_then_inflated(woods):
    fit = kx.fit(woods.additive, woods.ys, SEQUENTIAL, params=woods.start, inputs=woods.inputs)
    assert fit.converged
    assert -fit.loss == pytest.approx(287704.5, abs=0.1)
    rmse, nees = woods.rmse_and_nees(
        kx.filter(fit.model, woods.ys, SEQUENTIAL, inputs=woods.inputs)
    )
    assert (rmse, nees) == pytest.approx((0.0294, 20.9), rel=3e-3)

    groups = 17 * ["range"] + 17 * ["bearing"]
    honest = kx.inflate(fit.model, woods.ys, SEQUENTIAL, inputs=woods.inputs, groups=groups)
    result = kx.filter(honest.model, woods.ys, SEQUENTIAL, inputs=woods.inputs)
    assert woods.rmse_and_nees(result) == pytest.approx((0.0288, 2.38), rel=3e-3)
    assert honest.settled and honest.enough_data


@pytest.mark.thorough
def test_lost_in_the_woods_tuned_on_the_density_of_the_truth(woods):
    rows = {"truth": woods.truth[:6300], "inputs": woods.inputs[:6300], "params": woods.start}
    fit = kx.fit(woods.additive, woods.ys[:6300], SEQUENTIAL, loss="truth_density", **rows)
    result = kx.filter(fit.model, woods.ys, SEQUENTIAL, inputs=woods.inputs)
    assert woods.rmse_and_nees(result, 6300) == pytest.approx((0.0263, 3.42), rel=5e-3)


@pytest.mark.slow
def test_mrclam_from_the_raw_files(data):
    rows, scores, rejections, inflation = mrclam.run(data / "mrclam6_robot1")
    rmse = {name: np.hypot(*score.rmse[:2]) for name, score in scores.items()}
    assert rows == 63_319
    assert rmse["odometry alone"] == pytest.approx(2.63, abs=5e-3)
    assert rmse["EKF"] == pytest.approx(0.1975, abs=5e-5)
    assert rmse["gated EKF"] == pytest.approx(0.1771, abs=5e-5)
    assert rejections["camera"].rejected == 10
    assert scores["EKF"].mean_nees == pytest.approx(12.13, abs=5e-3)
    assert 2 < scores["inflated EKF"].mean_nees < 4.5
    assert rmse["inflated EKF"] < rmse["EKF"] and inflation.settled


@pytest.mark.parametrize(
    "robot", [pytest.param(1, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.thorough)]
)
def test_the_long_run_fit_on_mrclam(data, robot):
    score = mrclam.tune(data / f"mrclam6_robot{robot}", ["long_run"])["long_run"]
    rmse = np.hypot(*score.rmse[:2])
    print(f"MRCLAM {robot}: {rmse:.4f} m, NEES {score.mean_nees:.2f}")
    assert rmse <= 0.175
    assert 2 <= score.mean_nees <= 4.5


@pytest.mark.thorough
def test_the_long_run_fit_in_the_woods(woods):
    options = {"params": woods.start, "groups": 17 * ["range"] + 17 * ["bearing"]}
    fit = kx.fit(
        woods.additive, woods.ys, SEQUENTIAL, loss="long_run", inputs=woods.inputs, **options
    )
    rmse, nees = woods.rmse_and_nees(
        kx.filter(fit.model, woods.ys, SEQUENTIAL, inputs=woods.inputs)
    )
    print(f"Woods: {rmse:.5f} m, NEES {nees:.2f}")
    assert fit.converged and rmse <= 0.0285
    assert 1.8 <= nees <= 4.5


@pytest.mark.thorough
@pytest.mark.parametrize("number", ["02", "10", "21"])
def test_the_long_run_fit_on_broad_beats_the_guess(data, number):
    trial = broad.Trial(next((data / "broad").glob(f"{number}_*.mat")))
    fit = trial.tune("long_run")
    rmse, claimed = trial.degrees(fit.model)
    print(f"BROAD {number}: {rmse:.2f} degrees, claimed {claimed:.2f}")
    assert fit.converged and rmse < trial.degrees(trial.model(*broad.GUESS))[0]


@pytest.mark.thorough
def test_the_long_run_fit_does_no_harm_on_kitti(data):
    drive = kitti.Drive(data / "kitti_drive")
    likelihood, long_run = (
        drive.rmse(kx.filter(kitti.tune(drive, loss).model, drive.readings(2), **drive.clock()), 2)
        for loss in ("likelihood", "long_run")
    )
    assert long_run < 1.1 * likelihood


@pytest.mark.thorough
def test_inflate_is_not_misled_by_wild_sightings(data):
    camera, odometry, truth = mrclam.read(data / "mrclam6_robot3")
    log = kx.merge({"camera": camera}, odometry, share_rows=False)
    rows = {"times": log.times, "inputs": (log.inputs, log.details["camera"])}
    start = mrclam.first_pose(log.times[0], truth)
    with pytest.warns(UserWarning, match="4 wild readings of sensor 'camera'"):
        ungated = kx.inflate(mrclam.robot(start), log.ys, sources=log.details, **rows)
    gated = kx.inflate(mrclam.robot(start, kx.SigmaGate(10)), log.ys, sources=log.details, **rows)
    close(ungated.process, gated.process)
    close(ungated.sensor["camera"], gated.sensor["camera"])
    clocks = {"times": log.times, "truth_times": truth[:, 0], "max_gap": 0.5}
    score = kx.score(kx.filter(gated.model, log.ys, **rows), truth[:, 1:], **clocks)
    print(f"Inflated: {np.hypot(*score.rmse[:2]):.3f} m, NEES {score.mean_nees:.2f}")
    assert 2 <= score.mean_nees <= 4.5


@pytest.mark.thorough
def test_the_nile_from_starts_wrong_by_a_thousand_either_way():
    flows = kx.models.nile()[1]
    for q, r in (1, 1), (1e3, 1e3), (1e-3, 1e-3), (1e3, 1e-3), (1e-3, 1e3):
        dynamics, sensor = (
            kx.LinearDynamics(1, kx.learn.positive(1500.0 * q)),
            kx.LinearSensor(1, kx.learn.positive(15e3 * r)),
        )
        fit = kx.fit(kx.Model(kx.Information.flat(1), dynamics, sensor), flows)
        assert fit.converged
        assert -fit.loss == pytest.approx(-633.46456, abs=1e-5)
        close([fit.model.sensor.noise, fit.params.dynamics.noise], [15098.5, 1469.18], 1e-4)
        close([fit.stderr.sensor.noise, fit.stderr.dynamics.noise], [3146, 1280], 1e-3)
        assert not fit.unidentified


@pytest.mark.filterwarnings("ignore")
@pytest.mark.thorough
def test_the_co2_fit_is_as_likely_as_that_of_statsmodels():
    import statsmodels.api as sm

    ppm, period = kx.models.mauna_loa_co2()[1], 365.25 / 7
    season = [{"period": period, "harmonics": 2}]
    peer = sm.tsa.UnobservedComponents(
        ppm, "local linear trend", freq_seasonal=season, use_exact_diffuse=True
    )
    start = {"noise": 1.0, "level": 1e-2, "slope": 1e-6, "season": 1e-4}
    fit = kx.fit(kx.models.trend_and_season(period, **jax.tree.map(kx.learn.positive, start)), ppm)

    # Six weeks barely determine six states, and round-off moves statsmodels' own figure by up to 5e-3.
    def likelihood(noise, level, slope, season):
        Q = np.diag([level, slope] + 4 * [season])
        return long_hand_diffuse_likelihood(peer["transition"], Q, peer["design"][0], noise, ppm)

    noise = fit.model.dynamics.noise
    ours = likelihood(fit.model.sensor.noise, noise.level, noise.slope, noise.season)
    assert -fit.loss == pytest.approx(ours, abs=1e-4)
    assert ours >= likelihood(*peer.fit(disp=False).params) - 1e-4
