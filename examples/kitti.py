"""From a car's IMU and GNSS logs to firmware: `python examples/kitti.py FOLDER [OUTPUT]`.

FOLDER holds `KittiEquivBiasedImu.txt` and `KittiGps_converted.txt`, from the example data of GTSAM. They
are a drive of the KITTI data set, by Geiger, Lenz, Stiller and Urtasun. The C goes to OUTPUT.

The drive has no independent truth. So some fixes are held out, and those of the second half, which no
tuning sees, score the estimates.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import kalmax as kx

# The densities of the accelerometer, the gyro and their biases, and the variance of a fix.
PUBLISHED = 0.01**2, 1.75e-4**2, 2.91e-6**2, 1.67e-4**2, 0.07**2


class Drive:
    """The two logs on one timeline. The IMU's axes are forward, left and up, and the world's z is up."""

    def __init__(self, folder):
        fixes = np.loadtxt(folder / "KittiGps_converted.txt", delimiter=",", skiprows=1)
        imu = np.loadtxt(folder / "KittiEquivBiasedImu.txt", skiprows=1)
        fixes = fixes[1:]  # The IMU is silent for two seconds after the first.
        imu = imu[imu[:, 0] >= fixes[0, 0]]
        gnss, samples = (fixes[:, 0], fixes[:, 1:]), (imu[:, 0], imu[:, 2:])
        self.times, ys, self.imu, _ = kx.merge({"gnss": gnss}, samples, hold="backward")
        self.fixes = ys["gnss"]
        self.rows = np.flatnonzero(~np.isnan(self.fixes[:, 0]))
        self.half = self.rows[len(self.rows) // 2 + 1]
        attitude = kx.rotations.from_euler([0, 0, 1.09])
        mean = np.concatenate([self.fixes[0], [4.2, 8.1, 0], attitude, np.zeros(6)])
        self.prior = kx.Gaussian(mean, np.repeat([1, 1, 0.01, 1e-6, 0.01], 3))

    def clock(self, end=None):
        return {"times": self.times[:end], "inputs": self.imu[:end]}

    def readings(self, every, end=None):
        """One fix in so many."""
        kept = np.full_like(self.fixes, np.nan)
        kept[self.rows[::every]] = self.fixes[self.rows[::every]]
        return {"gnss": kept[:end]}

    def score(self, result, every):
        """Against the fixes of the second half that `readings(every)` leaves out."""
        truth = self.fixes.copy()
        truth[: self.half] = truth[self.rows[::every]] = np.nan
        return kx.score(result, truth, states=["x", "y", "z"])

    def rmse(self, result, every):
        return float(np.linalg.norm(self.score(result, every).rmse[:3]))

    def model(self, noises):
        dynamics = kx.models.strapdown(*noises[:4], gravity=[0, 0, -9.81])
        sensors = {"gnss": kx.models.gnss_sensor(noises[4])}
        return kx.Model(self.prior, dynamics, sensors, space=kx.Quaternion(6))


def tune(drive, loss="likelihood"):
    """Learn the five noises from every second fix of the first half."""
    model = drive.model([kx.learn.positive(noise) for noise in PUBLISHED])
    return kx.fit(model, drive.readings(2, drive.half), loss=loss, **drive.clock(drive.half))


def accuracy(drive, model, every):
    """The filter's and the smoother's RMSE, and the mean NIS of the second half."""
    smoothed = kx.smooth(model, drive.readings(every), **drive.clock())
    used = drive.rows[::every]
    nis = smoothed.filtered.nis["gnss"][used[used >= drive.half]]
    return drive.rmse(smoothed.filtered, every), drive.rmse(smoothed, every), float(nis.mean())


def without_sideslip(drive, model, every, deviation=0.1):
    """The filter's RMSE when it is told, at 10 Hz, that the car moves neither sideways nor up."""
    sensors = model.sensor | {"slip": kx.models.velocity_sensor(deviation**2, frame="body")}
    aided = kx.Model(model.prior, model.dynamics, sensors, space=model.space)
    slip = np.full_like(drive.fixes, np.nan)
    slip[::10, 1:] = 0
    result = kx.filter(aided, drive.readings(every) | {"slip": slip}, **drive.clock())
    return drive.rmse(result, every)


def study(drive, model, trials=200, rows=3000):
    """Simulate the first half minute, with the car's own IMU samples and a fix every two seconds.

    The EKF is a little overconfident while the prior's 6 degrees of attitude settle. From 2 degrees
    it is consistent.
    """
    present = {"gnss": ~np.isnan(drive.readings(2, rows)["gnss"])}
    key = jax.random.key(0)
    return kx.monte_carlo(key, model, trials=trials, present=present, **drive.clock(rows))


def replay(drive, model):
    """Feed a live filter one row at a time."""
    live = kx.Live(model, inputs=drive.imu[0])
    for t, sample, fix in zip(drive.times, drive.imu, drive.readings(2)["gnss"], strict=True):
        live.step(None if np.isnan(fix[0]) else {"gnss": fix}, t=t, u=sample)
    return live


def export(drive, model, folder):
    """Single-precision C, in a factored form. Its self-test holds the drive's first rows."""
    rows = drive.readings(2, 8), drive.times[:8], drive.imu[:8]
    options = {"inputs": drive.imu[0], "dtype": "float32", "self_test": rows}
    return kx.export_c(model, folder, kx.EKF(form="ud"), name="nav", **options)


def main(folder, output="firmware"):
    drive = Drive(Path(folder))
    print(fit := tune(drive), end="\n\n")
    inflation = kx.inflate(fit.model, drive.readings(2, drive.half), **drive.clock(drive.half))
    print(inflation, end="\n\n")

    honest = inflation.model
    models = {"published": drive.model(PUBLISHED), "fitted": fit.model, "inflated": honest}
    for name, model in models.items():
        for every in 2, 10:
            line = "{} noises, a fix every {} s: filter {:.3f} m, smoother {:.3f} m, NIS {:.2f}"
            print(line.format(name, every, *accuracy(drive, model, every)))
    for deviation in 0.03, 0.1, 0.3:
        error = without_sideslip(drive, fit.model, 10, deviation)
        print(f"fitted noises, a fix every 10 s, sideslip within {deviation} m/s: {error:.3f} m")

    print("", study(drive, honest), sep="\n", end="\n\n")
    print("The live filter ends at", replay(drive, honest).mean[:3].round(2))
    print("Wrote", *export(drive, honest, output))


if __name__ == "__main__":
    kx.configure()
    main(*sys.argv[1:])
