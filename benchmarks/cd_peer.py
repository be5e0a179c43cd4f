"""cd-dynamax's side of the SDE race, run by `continuous.py` in cd-dynamax's own environment."""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import cd_dynamax
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from cd_dynamax.dynamax.linear_gaussian_ssm.inference import ParamsLGSSMInitial
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as parts
from race import Side


class Drift(NamedTuple):
    def f(self, x, u=None, t=None):
        return jnp.array([x[2] * jnp.cos(x[3]), x[2] * jnp.sin(x[3]), 0, x[4], 0])


class Radar(NamedTuple):
    def f(self, x, u=None, t=None):
        return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def main(folder):
    jax.config.update("jax_enable_x64", True)
    problem = {name: jnp.asarray(x) for name, x in np.load(folder / "problem.npz").items()}
    controller = diffrax.PIDController(*problem.pop("tolerances").tolist())
    # Like kalmax, it first tries the whole interval as one step.
    settings = {
        "solver": diffrax.Tsit5(),
        "stepsize_controller": controller,
        "dt0": 0.1,
        "max_steps": 4096,
    }

    def run(p):
        matrix = parts.LearnableMatrix
        params = parts.ParamsCDNLGSSM(
            ParamsLGSSMInitial(parts.LearnableVector(p["mean"]), matrix(p["cov"])),
            parts.ParamsCDNLGSSMDynamics(Drift(), matrix(jnp.eye(5)), matrix(p["Q"]), 1.0),
            parts.ParamsCDNLGSSMEmissions(Radar(), matrix(p["R"])),
        )
        options = cd_dynamax.EKFHyperParams(diffeqsolve_settings=settings)
        result = cd_dynamax.cdnlgssm_filter(
            params, p["ys"], p["times"][:, None], options, warn=False
        )
        return result.marginal_loglik, result.filtered_means, result.filtered_covariances

    side = Side(run, (problem,))
    side.prepare()
    version = f"{cd_dynamax.__version__} on JAX {jax.__version__}"
    print(json.dumps([side.compile_seconds, side.megabytes, version]), flush=True)
    for _ in sys.stdin:
        answer, seconds = side.run()
        np.savez(folder / "answer.npz", *answer)
        print(seconds, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
