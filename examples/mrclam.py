"""Locate a robot from odometry and landmark sightings: `python examples/mrclam.py FOLDER`.

FOLDER holds run 6 of the UTIAS MRCLAM data, by Keith Leung and colleagues.
"""

import sys
from pathlib import Path

import numpy as np

import kalmax as kx


def read(folder):
    """The camera's stream of `(stamps, readings, landmarks)`, the odometry's, and the true poses."""
    names = (
        "Barcodes",
        "Landmark_Groundtruth",
        "Robot1_Odometry",
        "Robot1_Measurement",
        "Robot1_Groundtruth",
    )
    barcodes, landmarks, odometry, sightings, truth = (
        np.loadtxt(folder / f"{n}.dat") for n in names
    )
    barcode_of = dict(barcodes)
    places = {barcode_of[subject]: (x, y) for subject, x, y, *_ in landmarks}
    sightings = sightings[np.isin(sightings[:, 1], list(places))]
    camera = sightings[:, 0], sightings[:, 2:], [places[barcode] for barcode in sightings[:, 1]]
    return camera, (odometry[:, 0], odometry[:, 1:]), truth


def poses_at(times, truth):
    return np.stack(
        [np.interp(times, truth[:, 0], x) for x in np.unwrap(truth[:, 1:], axis=0).T], 1
    )


def robot(start, gate=None):
    """Its inputs are the odometry, and the place of the landmark that was seen."""
    prior, dynamics = kx.Gaussian(start, 0.01), kx.models.unicycle([1e-4, 1e-4, 2e-3])
    sensor = kx.models.range_bearing_sensor(
        [0.15**2, 0.03**2], point=landmark, heading=2, gate=gate
    )
    return kx.Model(prior, dynamics, {"camera": sensor}, space=kx.Angles(2))


def run(folder):
    camera, odometry, truth = read(folder)
    log = kx.merge({"camera": camera}, odometry, share_rows=False)
    poses = poses_at(log.times, truth)

    def locate(ys, gate=None):
        model = robot(poses[0], gate)
        result = kx.filter(
            model, {"camera": ys}, times=log.times, inputs=(log.inputs, log.details["camera"])
        )
        errors = (result.mean - poses)[log.times <= truth[-1, 0], :2]
        return float(np.sqrt(2 * np.mean(errors**2))), kx.rejections(result)["camera"].rejected

    ys = log.ys["camera"]
    gated, rejected = locate(ys, kx.ChiSquareGate(0.999))
    errors = {"odometry alone": locate(ys * np.nan)[0], "EKF": locate(ys)[0], "gated EKF": gated}
    return {"rows": len(ys), **errors, "rejected": rejected}


def landmark(step):
    return step.u[1]


if __name__ == "__main__":
    kx.configure()
    for name, figure in run(Path(sys.argv[1])).items():
        print(f"{name}: {figure:.6g}")
