"""The attitude of a hand-held IMU: `python examples/broad.py TRIAL.mat`.

TRIAL is from the BROAD data set, by Laidig, Caruso, Cereatti and Seel. The accelerometer stands for
gravity, so the hand's own acceleration is an error, and one that lasts for many rows. The optical truth
only scores the estimates: no tuning sees it.
"""

import sys

import numpy as np
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

import kalmax as kx

# The densities of the gyro and its bias, and the variances of the force and the magnetic field.
GUESS = 1e-6, 1e-9, 0.1, 1.0
# Each trial starts at rest for at least so many rows.
REST = 500


class Trial:
    """The first rows of a trial. The world's axes are east, north and up."""

    def __init__(self, path, rows=46_000):
        log = loadmat(path, squeeze_me=True)
        force = log["imu_acc"][:rows].astype(float)
        field = log["imu_mag"][:rows].astype(float)
        self.ys = {"force": force, "field": field}
        times = np.arange(len(force)) / float(log["sampling_rate"])
        self.clock = {"times": times, "inputs": log["imu_gyr"][:rows].astype(float)}
        self.truth = np.where(log["movement"][:rows, None] > 0, log["opt_quat"][:rows], np.nan)

        # At rest the force points up, and the field has no part to the east.
        at_rest = {name: y[:REST].mean(axis=0) for name, y in self.ys.items()}
        up = at_rest["force"] / np.linalg.norm(at_rest["force"])
        east = np.cross(at_rest["field"], up)
        east /= np.linalg.norm(east)
        to_world = np.stack([east, np.cross(up, east), up])
        self.references = {name: to_world @ y for name, y in at_rest.items()}
        start = np.roll(Rotation.from_matrix(to_world).as_quat(), 1)
        self.prior = kx.Gaussian([*start, 0, 0, 0], np.repeat([0.05**2, 0.01**2], 3))

    def model(self, gyro, bias, force, field):
        sensors = {
            "force": kx.models.direction_sensor(force, self.references["force"]),
            "field": kx.models.direction_sensor(field, self.references["field"]),
        }
        return kx.Model(self.prior, kx.models.attitude(gyro, bias), sensors, space=kx.Quaternion(0))

    def tune(self, loss):
        start = self.model(*map(kx.learn.positive, GUESS))
        return kx.fit(start, self.ys, loss=loss, **self.clock)

    def degrees(self, model):
        """The RMSE of the attitude while the hand moves, and what the filter claims it to be."""
        result = kx.filter(model, self.ys, **self.clock)
        score = kx.score(result, self.truth, states=["qw", "qx", "qy", "qz"])
        return [float(np.degrees(np.linalg.norm(x[:3]))) for x in (score.rmse, score.std)]


def main(path):
    trial = Trial(path)
    fit = trial.tune("long_run")
    print(fit, end="\n\n")
    models = {
        "guess": trial.model(*GUESS),
        "likelihood": trial.tune("likelihood").model,
        "long run": fit.model,
    }
    for name, model in models.items():
        print("{}: RMSE {:.2f} degrees, claimed {:.2f}".format(name, *trial.degrees(model)))


if __name__ == "__main__":
    kx.configure()
    main(sys.argv[1])
