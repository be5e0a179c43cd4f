"""Student's t beside gates, in accuracy: `python -m benchmarks.outliers MRCLAM_FOLDER`."""

import sys
from pathlib import Path

import jax
import numpy as np

import kalmax as kx
from examples import mrclam

from .report import markdown

MU, RADIUS, TIMES = 3.986004418e14, 7378137.0, np.arange(3200, 6401, 10)


def altimeter(noise, **options):
    prior = kx.Gaussian([RADIUS, 0, 0, (MU / RADIUS) ** 0.5], [100**2, 100**2, 1, 1])
    dynamics = kx.models.two_body(mu=MU, dims=2, rtol=1e-11, atol=1e-9)
    return kx.Model(prior, dynamics, kx.models.range_sensor(noise, **options))


def altitudes(trials=500):
    """Over the trials: the median and the worst RMS altitude error in the last 100 rows."""
    truth = altimeter(kx.Mixture([0.8, 0.2], [0, 0], [0.01, 1]))
    keys = jax.random.split(jax.random.key(0), trials)
    worlds = jax.jit(jax.vmap(lambda key: kx.simulate(key, truth, times=TIMES, t0=0)))(keys)
    gate, heavy = kx.ChiSquareGate(0.9995), kx.StudentT(0.01, 4)
    for name, model in {
        "Gaussian": altimeter(0.01),
        "Gate": altimeter(0.01, gate=gate),
        "`StudentT`": altimeter(heavy),
        "Gate, underweighted": altimeter(0.01, gate=gate, underweight=5 / 6),
        "`StudentT`, underweighted": altimeter(heavy, underweight=5 / 6),
    }.items():
        run = jax.vmap(lambda ys, model=model: kx.filter(model, ys, times=TIMES, t0=0).mean)
        paths = jax.jit(run)(worlds.measurements), worlds.states
        errors = np.subtract(*(np.linalg.norm(x[:, -100:, :2], axis=2) for x in paths))
        rms = np.sqrt(np.mean(errors**2, axis=1))
        yield [name, f"{np.median(rms):.3g} m", f"{np.mean(rms > 1):.0%}"]


def positions(folder):
    """The position RMSE and the mean NEES on MRCLAM."""
    camera, odometry, truth = mrclam.read(folder)
    log = kx.merge({"camera": camera}, odometry, share_rows=False)
    rows = {"times": log.times, "inputs": (log.inputs, log.details["camera"])}
    plain, R = mrclam.robot(truth[0, 1:]), [0.15**2, 0.03**2]

    def robot(noise, **options):
        sensor = kx.models.range_bearing_sensor(noise, point=mrclam.landmark, heading=2, **options)
        return kx.Model(plain.prior, plain.dynamics, {"camera": sensor}, space=plain.space)

    for name, model in {
        "Gaussian": robot(R),
        "Gate": robot(R, gate=kx.ChiSquareGate(0.999)),
        "`StudentT`": robot(kx.StudentT(R, 4)),
    }.items():
        result = kx.filter(model, log.ys, **rows)
        score = kx.score(result, truth[:, 1:], times=log.times, truth_times=truth[:, 0])
        yield [name, f"{np.hypot(*score.rmse[:2]):.3f} m", f"{score.mean_nees:.1f}"]


if __name__ == "__main__":
    kx.configure()
    print(markdown(["Altimeter", "Median error", "Trials over 1 m"], altitudes()), end="\n\n")
    print(markdown(["MRCLAM", "Position RMSE", "Mean NEES"], positions(Path(sys.argv[1]))))
