"""The recipe of docs/learning.md: NUTS over Q and R, then paths, against a grid."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import kalmax as kx

OPTIMISE = True
FLOWS = np.ravel(kx.models.nile()[1])


def on_a_grid(size=150):
    """Each point's weight, its logarithms of Q and R, and its smoothed means and variances."""
    logs = np.stack(np.meshgrid(np.linspace(1, 11, size), np.linspace(7, 11, size))).reshape(2, -1)
    Q, R = np.exp(logs)
    density = norm.logpdf(logs[0], 7, 2) + norm.logpdf(logs[1], 9, 2)
    means, variances = [], []
    for y in FLOWS:
        m, P = (means[-1], variances[-1] + Q) if means else (1000, 1e6)
        density += norm.logpdf(y, m, np.sqrt(P + R))
        means.append(m + P / (P + R) * (y - m))
        variances.append(P * R / (P + R))
    for k in reversed(range(len(FLOWS) - 1)):
        gain = variances[k] / (variances[k] + Q)
        means[k] = means[k] + gain * (means[k + 1] - means[k])
        variances[k] = variances[k] + gain**2 * (variances[k + 1] - variances[k] - Q)
    weights = np.exp(density - density.max())
    return weights / weights.sum(), logs, np.array(means), np.array(variances)


def recipe(edit=lambda code: code):
    """Run the guide's own code."""
    pytest.importorskip("numpyro")
    guide = (Path(__file__).parents[2] / "docs" / "learning.md").read_text()
    blocks = re.findall(r"```python\n(.*?)```", guide.split("## A posterior")[1], re.DOTALL)
    names = {"jax": jax, "jnp": jnp, "kx": kx, "keys": jax.random.split(jax.random.key(0), 4)}
    exec(edit("\n".join(blocks[:2])), names)
    return names


@pytest.mark.thorough
def test_the_posterior_and_the_paths_match_a_grid():
    found, (weights, logs, means, variances) = recipe(), on_a_grid()
    from numpyro.diagnostics import effective_sample_size

    def check(label, draws, mean, square):
        """Both moments, to four Monte Carlo errors."""
        deviation = np.sqrt(square - mean**2)
        for power, expected in (1, 0), (2, 1):
            z = ((draws - mean) / deviation) ** power
            error = z.std() / np.sqrt(effective_sample_size(z[None]))
            assert abs(z.mean() - expected) < 4 * error < 0.5
        print(f"{label}: {draws.mean():.5g} +- {draws.std():.3g}, {mean:.5g} +- {deviation:.3g}")

    for name, x in zip("QR", logs, strict=True):
        check(f"log {name}", np.log(found["draws"][name]), x @ weights, x**2 @ weights)
    for row in 0, 27, 28, 99:
        moments = means[row] @ weights, (variances[row] + means[row] ** 2) @ weights
        check(f"Level in {1871 + row}", np.asarray(found["paths"][:, row, 0]), *moments)


@pytest.mark.thorough
def test_without_throw_false_the_sampler_is_told_what_to_write():
    with pytest.raises(Exception, match=r"A sampler such as NUTS.*throw=False"):
        recipe(lambda code: code.replace(", throw=False", ""))


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
def test_a_failure_under_a_transformation_speaks_of_samplers(transform):
    def log_likelihood(R):
        model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, R))
        return kx.log_likelihood(model, FLOWS)

    with pytest.raises(Exception, match=r"not a covariance.*A sampler such as NUTS"):
        jax.block_until_ready(transform(log_likelihood)(-1.0))
