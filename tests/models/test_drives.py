"""Whole drives: the KITTI log from its files to C, and a simulated one."""

import shutil

import jax
import numpy as np
import pytest

import kalmax as kx
from examples import kitti

from ..assertions import close
from ..export import harness

pytestmark = pytest.mark.thorough
OPTIMISE = True

# Worked out in NumPy, with Euler steps and a diagonal Q.
FITTED = 8.428e-3, 1.481e-5, 1.848e-8, 9.2307e-7, 1.69e-3


@pytest.fixture(scope="module")
def drive(data):
    return kitti.Drive(data / "kitti_drive")


def test_the_kitti_drive_meets_its_reference_figures(drive):
    assert (len(drive.times), len(drive.rows)) == (46_868, 469)
    close(kitti.accuracy(drive, drive.model(kitti.PUBLISHED), 2), [1.119, 0.378, 207], 0.01)
    close(kitti.accuracy(drive, drive.model(FITTED), 2), [0.257894, 0.099258, 2.79], 0.01)
    close(kitti.accuracy(drive, drive.model(FITTED), 10)[:2], [9.2195, 0.7161], 0.01)
    assert kitti.without_sideslip(drive, drive.model(FITTED), 10) < 3.5


def test_fit_finds_the_reference_noises_from_the_published_ones(drive):
    fit = kitti.tune(drive)
    assert fit.converged
    imu, gnss = fit.model.dynamics.noise, fit.model.sensor["gnss"].noise
    found = imu.accel_noise, imu.gyro_noise, imu.gyro_bias_noise, imu.accel_bias_noise, gnss
    close(kx.learn.resolve(found), FITTED, 0.01)


def test_live_and_float_firmware_follow_the_filter_over_the_whole_drive(drive, tmp_path):
    if not shutil.which("gcc"):
        pytest.skip("gcc is missing")
    model, ys = drive.model(FITTED), drive.readings(2)
    result = kx.filter(model, ys, **drive.clock())
    close(kitti.replay(drive, model).mean, result.final.mean, 1e-7)
    kitti.export(drive, model, tmp_path)
    states = harness.stepped(tmp_path, "gcc", ys, drive.times, drive.imu)
    close(states["cause"], 0)
    distance = np.linalg.norm(states["mean"][:, :3] - result.mean[:, :3], axis=1).max()
    assert distance < 0.05


@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF()], ids=["EKF", "UKF"])
def test_a_simulated_drive_is_consistent(method):
    t = np.arange(300) / 10
    speed, turn = 10 + 3 * np.sin(0.4 * t), 0.3 * np.sin(0.25 * t)
    imu = np.stack([1.2 * np.cos(0.4 * t), speed * turn, 9.81 + 0 * t, 0 * t, 0 * t, turn], axis=1)
    mean = [0, 0, 0, 10, 0, 0, 1, 0, 0, 0, *[0] * 6]
    model = kx.Model(
        kx.Gaussian(mean, np.repeat([1, 0.3, 0.02, 1e-3, 0.05], 3) ** 2),
        kx.models.strapdown(
            1e-4, 1e-6, 1e-9, 1e-6, gravity=[0, 0, -9.81], earth_rate=[0, 5e-5, 5e-5]
        ),
        {"gnss": kx.models.gnss_sensor([0.25, 0.25, 1], lever_arm=[0.5, 0, 1])},
        space=kx.Quaternion(6),
    )
    options = {"times": t, "inputs": imu, "present": {"gnss": np.arange(300) % 10 == 0}}
    study = kx.monte_carlo(jax.random.key(0), model, method, trials=200, **options)
    assert study.verdict == "consistent"
    close(study.nees.mean(), 15, 0.05)
