"""The turn model as an SDE, against cd-dynamax.

cd-dynamax needs an environment of its own: set KALMAX_CD_PYTHON to that environment's Python.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import kalmax as kx

from . import gaussian
from .race import Race, Side

ROWS, RTOL, ATOL = 20_000, 1e-6, 1e-8


def drift(x, step):
    return jnp.array([x[2] * jnp.cos(x[3]), x[2] * jnp.sin(x[3]), 0, x[4], 0])


class Peer:
    """A `Side` that runs in another process, one run for each line that it is sent."""

    def __init__(self, python, **arrays):
        self.folder = tempfile.TemporaryDirectory()
        np.savez(Path(self.folder.name) / "problem.npz", **arrays)
        self.command = [python, str(Path(__file__).with_name("cd_peer.py")), self.folder.name]

    def prepare(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(self.command, **pipes)
        self.compile_seconds, self.megabytes, self.version = json.loads(
            self.process.stdout.readline()
        )

    def run(self):
        print(file=self.process.stdin, flush=True)
        seconds = float(self.process.stdout.readline())
        with np.load(Path(self.folder.name) / "answer.npz") as answer:
            return list(answer.values()), seconds

    def __str__(self):
        return f"cd-dynamax {self.version}"


def sde_filter():
    """Turn as an SDE, EKF, Tsit5, rtol 1e-6"""
    if not (python := os.environ.get("KALMAX_CD_PYTHON")):
        return None
    p = gaussian.turning()
    ys, times = gaussian.readings(p, ROWS), 0.1 * jnp.arange(ROWS)
    p = p._replace(Q=p.Q / 0.1)

    def ours(p, ys, times):
        dynamics = kx.SDE(drift, p.Q, rtol=RTOL, atol=ATOL)
        result = kx.filter(
            kx.Model(kx.Gaussian(p.mean, p.cov), dynamics, kx.Sensor(gaussian.radar, p.R)),
            ys,
            times=times,
        )
        return result.log_likelihood, result.mean, result.cov

    peer = Peer(
        python, mean=p.mean, cov=p.cov, Q=p.Q, R=p.R, ys=ys, times=times, tolerances=[RTOL, ATOL]
    )
    return Race(Side(ours, (p, ys, times)), peer, peer, ROWS, 3, 10, tolerance=1e-3)
