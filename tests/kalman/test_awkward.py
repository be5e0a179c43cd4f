"""Generated models against exact answers. Each run is right or says that it failed."""

import collections
import math

import jax
import numpy as np
import pytest

from .. import awkward, judge
from ..assertions import close
from ..oracle import FORMS

OPTIMISE = True  # Round-off depends on it.
PROPER, FLAT = ("plain", "wide"), ("flat",)
DOUBLE, SINGLE = np.float64, np.float32
SHORT_OF_RIGHT = "refused", "false alarm", "misjudged", "barely determined"
# With `cross_cov` and a singular prediction, these seeds are wrong or raise a false alarm. The noise is
# split by the inverse of the prediction's factor, whose pivots can be round-off. See docs/limits.md.
KNOWN_FAULTS = {"plain": (36, 76, 87, 89), "wide": (2, 49), "flat": (16, 72)}


def allowed_shares(prior, form, dtype):
    """Of the well-posed cases, for each verdict that is short of right."""
    if prior == "flat":
        # Smoothed far enough back, a decaying mode outgrows float32.
        single = {"refused": 0.03, "barely determined": 0.01}
        return {"misjudged": 0.01, "false alarm": 0.005} | (single if dtype == SINGLE else {})
    if prior == "plain":
        return {"refused": 0.01 * (dtype == SINGLE), "false alarm": 0}
    # Wide priors reach 1e20 times the noise, which outruns digits. There the textbook is sometimes lucky.
    if dtype == SINGLE:
        return {"refused": 0.75, "false alarm": 0.03}
    if form in ("covariance", "sequential"):
        return {"refused": 0.3, "false alarm": 0.03}
    return {"refused": 0, "false alarm": 0}


def put_on_trial(seeds, priors, runs, **options):
    """Cases are the costly part, so one test takes them through several runs."""
    faults = []
    for prior in priors:
        for what, form, dtype in runs:
            known = KNOWN_FAULTS.get(prior, ()) if options.get("correlated") else ()
            if (prior, what, dtype) == ("flat", "slope", SINGLE):
                known = (42,)  # A known fault too: its slope is not finite.
            chosen = [seed for seed in range(seeds) if seed not in known]
            if what == "slope" and dtype == SINGLE:
                chosen = [s for s in chosen if not awkward.generate(s, prior, **options).dF.any()]
            found = {s: judge.verdict(s, prior, what, form, dtype, **options) for s in chosen}
            counts = collections.Counter(text.split(":")[0] for text in found.values())
            name = f"{prior} prior, {what}, {form}, {dtype.__name__}"
            print(name, options, dict(counts))
            faults += [f"{name}, seed {s}: {v}" for s, v in found.items() if v.startswith("wrong")]
            posed = len(found) - counts["ill-posed"]
            shares = allowed_shares(prior, form, dtype)
            too_many = [counts[k] > math.ceil(posed * shares.get(k, 0)) for k in SHORT_OF_RIGHT]
            if posed < len(found) / 2 or any(too_many):
                faults.append(f"{name}: {dict(counts)}")
    assert not faults, "\n".join(faults)


def test_proper_priors():
    runs = [("smoothed", "covariance", DOUBLE), ("smoothed", "sqrt", SINGLE)]
    put_on_trial(20, PROPER, [*runs, ("slope", "covariance", DOUBLE)])


def test_flat_priors():
    put_on_trial(20, FLAT, [("smoothed", "information", DOUBLE)])


@pytest.mark.thorough
def test_many_proper_priors():
    runs = [("smoothed", form, dtype) for form in FORMS for dtype in (DOUBLE, SINGLE)]
    runs += [("slope", form, DOUBLE) for form in FORMS]
    runs += [("slope", "covariance", SINGLE), ("slope", "sqrt", SINGLE)]
    put_on_trial(150, PROPER, [*runs, ("lagged", "covariance", DOUBLE), ("lagged", "ud", SINGLE)])


@pytest.mark.thorough
def test_many_flat_priors():
    runs = [(what, "information", d) for what in ("smoothed", "slope") for d in (DOUBLE, SINGLE)]
    put_on_trial(200, FLAT, [*runs, ("lagged", "information", DOUBLE)])


@pytest.mark.thorough
@pytest.mark.parametrize("option", ["correlated", "named"])
@pytest.mark.parametrize("priors", [PROPER, FLAT], ids=["proper", "flat"])
def test_cross_cov_and_named_sensors(priors, option):
    runs = [("smoothed", "information", DOUBLE), ("slope", "information", DOUBLE)]
    if priors is PROPER:
        runs = [("smoothed", "covariance", DOUBLE), ("slope", "ud", DOUBLE)]
        runs += [("smoothed", "covariance", SINGLE)]
    put_on_trial(100, priors, runs, **{option: True})


def smoothed(case, prior):
    """The smoothed moments and the likelihood, or None for a run that failed or left an unknown."""
    form = "information" if prior == "flat" else "covariance"
    found, status = jax.device_get(judge.run(case, "smoothed", form, prior == "flat", False, False))
    mean, cov = found["smoothed"]
    return (mean, cov, found["log_likelihood"]) if status.ok and np.isfinite(cov).all() else None


@pytest.mark.parametrize("prior", ["plain", "flat"])
def test_units_and_order_change_nothing(prior):
    compared = 0
    for seed in range(300):
        case, rng = awkward.generate(seed, prior), np.random.default_rng(seed)
        x, y = (u * rng.uniform(1, 2, len(u)) for u in awkward.random_units(rng))
        i, j = rng.permutation(awkward.N), rng.permutation(awkward.M)
        if (before := smoothed(case, prior)) is None:
            continue
        mean, cov, log_likelihood = smoothed(case.in_units(x, y).reordered(i, j), prior)
        std = np.sqrt(np.einsum("kii->ki", before[1]) + 1e-6 * case.units**2)[:, i]
        close((mean / x[i] - before[0][:, i]) / std, 0, atol=1e-5)
        change = cov / np.outer(x[i], x[i]) - before[1][:, i][:, :, i]
        close(change / std[:, :, None] / std[:, None, :], 0, atol=1e-5)
        jacobian = np.sum(~np.isnan(case.ys) * np.log(y)) - np.sum(case.flat * np.log(x))
        close(log_likelihood + jacobian, before[2], 1e-6, atol=1e-5)
        compared += 1
    assert compared > 150


@pytest.mark.parametrize("prior", ["plain", pytest.param("flat", marks=pytest.mark.thorough)])
def test_a_run_split_in_two_is_the_same_run(prior):
    both, compared = jax.jit(judge.whole_and_split, static_argnums=1), 0
    refused = 0  # A covariance that is all round-off, after exact readings, is not a valid prior.
    for seed in range(300):
        case = awkward.generate(seed, prior)
        whole, second, log_likelihood = jax.device_get(both(case, prior))
        refused += whole.ok and not second.ok
        if whole.ok and second.ok and np.isfinite(whole.final.std).all():
            std = np.sqrt(np.diag(whole.final.cov) + 1e-6 * case.units**2)
            close((second.final.mean - whole.final.mean) / std, 0, atol=1e-5)
            close((second.final.cov - whole.final.cov) / np.outer(std, std), 0, atol=1e-5)
            close(log_likelihood, whole.log_likelihood, 1e-6, atol=1e-5)
            compared += 1
    assert compared > 150 and refused <= 0.02 * 300
