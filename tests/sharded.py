"""A study and a batched fit over every device: `python -m tests.sharded [ADDRESS PROCESS]`."""

import json
import sys

import jax
import numpy as np

import kalmax as kx

from .oracle import scalar_model


def answers(mesh):
    study = kx.monte_carlo(
        jax.random.key(0), scalar_model(), trials=13, steps=4, chunk=3, mesh=mesh
    )
    ys = np.random.default_rng(0).normal(size=(5, 20, 1))
    fit = kx.fit(scalar_model(R=kx.learn.positive(3.0)), ys, mesh=mesh)
    parts = study.nees, study.trial_nees, study.error_cov, fit.loss, fit.params, fit.stderr
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(parts)]).tolist()


if __name__ == "__main__":
    kx.configure(cpu_devices=1 if sys.argv[1:] else 2)
    jax.config.update("jax_disable_most_optimizations", True)
    if sys.argv[1:]:
        address, process = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(
            address,
            2,
            process,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    assert jax.device_count() == 2
    with kx.backend("native"):
        print(json.dumps(answers(jax.make_mesh((2,), ("devices",)))))
