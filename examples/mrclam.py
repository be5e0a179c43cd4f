"""Locate a robot from odometry and landmark sightings: `python examples/mrclam.py FOLDER`.

FOLDER holds one robot's part of run 6 of the UTIAS MRCLAM data, by Keith Leung and colleagues.
"""

import sys
from pathlib import Path

import numpy as np

import kalmax as kx

GUESS = {"position": 1e-4, "heading": 2e-3, "range": 0.15**2, "bearing": 0.03**2}


def read(folder):
    """The camera's stream of `(stamps, readings, landmarks)`, the odometry's, and the true poses."""
    names = (
        "Barcodes",
        "Landmark_Groundtruth",
        "Robot?_Odometry",
        "Robot?_Measurement",
        "Robot?_Groundtruth",
    )
    barcodes, landmarks, odometry, sightings, truth = (
        np.loadtxt(min(folder.glob(f"{name}.dat"), default=folder / f"{name}.dat"))
        for name in names
    )
    barcode_of = dict(barcodes)
    places = {barcode_of[subject]: (x, y) for subject, x, y, *_ in landmarks}
    sightings = sightings[np.isin(sightings[:, 1], list(places))]
    camera = sightings[:, 0], sightings[:, 2:], [places[barcode] for barcode in sightings[:, 1]]
    return camera, (odometry[:, 0], odometry[:, 1:]), truth


def first_pose(time, truth):
    return [np.interp(time, truth[:, 0], x) for x in np.unwrap(truth[:, 1:], axis=0).T]


def robot(start, gate=None, noises=GUESS):
    """Its inputs are the odometry, and the place of the landmark that was seen."""
    prior = kx.Gaussian(start, 0.01)
    position = noises["position"]
    dynamics = kx.models.unicycle([position, position, noises["heading"]])
    sensor = kx.models.range_bearing_sensor(
        [noises["range"], noises["bearing"]], point=landmark, heading=2, gate=gate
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


def tune(folder, losses=("likelihood", "long_run"), length=60_000):
    """The scores of the guess and of each loss's noises, on the first rows."""
    camera, odometry, truth = read(folder)
    log = kx.merge({"camera": camera}, odometry, share_rows=False)
    seen = log.details["camera"][:length]
    rows = {"times": log.times[:length], "inputs": (log.inputs[:length], seen)}
    ys = {"camera": np.array(log.ys["camera"][:length])}
    start = first_pose(log.times[0], truth)

    # A few sightings are of the wrong landmark. All the noises are compared without them.
    used = kx.filter(robot(start, kx.SigmaGate(10)), ys, **rows).used["camera"]
    ys["camera"][~np.all(used, axis=1)] = np.nan

    def build(noises):
        return robot(start, noises=noises)

    marked = {name: kx.learn.positive(value) for name, value in GUESS.items()}
    models = {"guess": robot(start)}
    for loss in losses:
        sources = {"camera": seen} if loss == "long_run" else None
        models[loss] = kx.fit(build, ys, params=marked, loss=loss, sources=sources, **rows).model
    clocks = {"times": rows["times"], "truth_times": truth[:, 0], "max_gap": 0.5}
    return {
        name: kx.score(kx.filter(model, ys, **rows), truth[:, 1:], **clocks)
        for name, model in models.items()
    }


def landmark(step):
    return step.u[1]


if __name__ == "__main__":
    kx.configure()
    rows, scores, rejections, inflation = run(Path(sys.argv[1]))
    print(f"{rows:,} rows", rejections, inflation, sep="\n\n", end="\n\n")
    for name, score in (scores | tune(Path(sys.argv[1]))).items():
        print(f"{name}: RMSE {np.hypot(*score.rmse[:2]):.4f} m, NEES {score.mean_nees:.3g}")
