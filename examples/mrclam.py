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


def first_pose(time, truth):
    return [np.interp(time, truth[:, 0], x) for x in np.unwrap(truth[:, 1:], axis=0).T]


def robot(start, gate=None):
    """Its inputs are the odometry, and the place of the landmark that was seen."""
    prior, dynamics = kx.Gaussian(start, 0.01), kx.models.unicycle([1e-4, 1e-4, 2e-3])
    sensor = kx.models.range_bearing_sensor(
        [0.15**2, 0.03**2], point=landmark, heading=2, gate=gate
    )
    return kx.Model(prior, dynamics, {"camera": sensor}, space=kx.Angles(2))


def run(folder):
    """The log's rows, each way's score against the truth, the gate's rejections, and the inflation."""
    camera, odometry, truth = read(folder)
    log = kx.merge({"camera": camera}, odometry, share_rows=False)
    rows = {"times": log.times, "inputs": (log.inputs, log.details["camera"])}
    start = first_pose(log.times[0], truth)

    # Each landmark has errors of its own, which last for as long as it stays in view.
    inflation = kx.inflate(robot(start), log.ys, sources=log.details, **rows)
    results = {
        "odometry alone": kx.filter(robot(start), {"camera": log.ys["camera"] * np.nan}, **rows),
        "EKF": kx.filter(robot(start), log.ys, **rows),
        "gated EKF": kx.filter(robot(start, kx.ChiSquareGate(0.999)), log.ys, **rows),
        "inflated EKF": kx.filter(inflation.model, log.ys, **rows),
    }
    clocks = {"times": log.times, "truth_times": truth[:, 0], "max_gap": 0.5}
    scores = {name: kx.score(result, truth[:, 1:], **clocks) for name, result in results.items()}
    return len(log.times), scores, kx.rejections(results["gated EKF"]), inflation


def landmark(step):
    return step.u[1]


if __name__ == "__main__":
    kx.configure()
    rows, scores, rejections, inflation = run(Path(sys.argv[1]))
    print(f"{rows:,} rows", rejections, inflation, sep="\n\n", end="\n\n")
    for name, score in scores.items():
        print(f"{name}: RMSE {np.hypot(*score.rmse[:2]):.4f} m, NEES {score.mean_nees:.3g}")
