"""Run `awkward` cases through kalmax, and say of each that it was right, refused or wrong.

`python -m tests.judge 20000` prints the counts for that many models.
"""

import collections
import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import kalmax as kx

from . import awkward, precise
from .oracle import FORMS

# Round-off may cost this share of a deviation before a run has to fail.
LOST = 0.05


def build(case, prior, correlated=False, named=False):
    """The case's model and readings."""
    Q, R = (jnp.matmul(A, A.T) for A in (case.G, case.E))
    if prior == "flat":
        Y = jnp.where(case.flat, 0, 1 / jnp.where(case.flat, 1, jnp.sum(case.L**2, axis=1)))
        belief = kx.Information(Y * case.mean, Y)
    else:
        belief = kx.Gaussian(case.mean, case.L @ case.L.T)
    sensor, ys = kx.LinearSensor(kx.PerRow(case.H), R), case.ys
    if named:
        sensor = {
            n: kx.LinearSensor(kx.PerRow(case.H[:, [j]]), R[j, j]) for j, n in enumerate("ab")
        }
        ys = {"a": ys[:, 0], "b": ys[:, 1]}
    cross_cov = case.G @ case.E.T if correlated else None
    return kx.Model(belief, kx.LinearDynamics(case.F, Q), sensor, cross_cov=cross_cov), ys


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4, 5))
def run(case, what, form, flat, correlated, named):
    """Some of the fields of `precise.Answer`, and the status."""
    method, options = kx.KF(form=form), ("flat" if flat else "plain", correlated, named)
    if what == "slope":

        def log_likelihood(step):
            result = kx.filter(*build(case.along(step), *options), method, throw=False)
            return result.log_likelihood, result.status

        slope, status = jax.grad(log_likelihood, has_aux=True)(jnp.zeros((), case.F.dtype))
        return {"slope": slope}, status
    if what == "filtered":
        result = kx.filter(*build(case, *options), method, throw=False)
        return {
            what: (result.mean, result.cov),
            "log_likelihood": result.log_likelihood,
        }, result.status
    lag = precise.LAG if what == "lagged" else None
    result = kx.smooth(*build(case, *options), method, lag=lag, throw=False)
    found = {what: (result.mean, result.cov), "log_likelihood": result.filtered.log_likelihood}
    found["filtered"] = result.filtered.mean, result.filtered.cov
    return found | ({} if lag else {"lag_one_cov": result.lag_one_cov}), result.status


def whole_and_split(case, prior, at=4):
    """A filter over all the rows, one resumed at row `at`, and the likelihood of its two parts."""

    def over(rows, start=None):
        model, ys = build(case._replace(H=case.H[rows], ys=case.ys[rows]), prior)
        if start is None:
            return kx.filter(model, ys, throw=False)
        model = kx.Model(start, model.dynamics, model.sensor)
        return kx.filter(model, ys, t0=at - 1, k0=at, throw=False)

    first = over(slice(at))
    second = over(slice(at, None), first.final)
    return over(slice(None)), second, first.log_likelihood + second.log_likelihood


def cast(case, dtype):
    return type(case)(*(x if x.dtype == bool else x.astype(dtype) for x in case))


def errors(case, found, truth, dtype, exact_floor):
    """Each figure's worst error, in deviations. A variance that vanishes is judged by the units.

    Exact readings and priors leave variances that are differences of far larger ones, so get a higher floor.
    """
    eps = np.finfo(dtype).eps
    noises = case.E / np.maximum(abs(case.E).max(axis=1, keepdims=True), 1e-300)
    exact = np.linalg.matrix_rank(noises) < awkward.M or (case.G @ case.E.T).any()
    exact |= not case.G.any(axis=1).all() and not case.L.any(axis=1).all()
    floor = max(1e3 * eps, exact_floor * exact)

    def deviations(cov):
        return np.sqrt(np.einsum("kii->ki", cov) + floor * case.units**2)

    def worst(ours, theirs, scale):
        """What the prior's width still reaches must be infinite, and nothing else."""
        ours, unknown = np.float64(ours), np.isinf(scale)
        with np.errstate(invalid="ignore"):
            gaps = np.where(unknown, 0, abs(ours - theirs) / scale)
        return np.max(np.where(np.isnan(gaps) | np.isnan(ours), np.inf, gaps))

    def spread(name):
        """The true deviations, and infinity too where kalmax has it. That is judged apart."""
        ours = np.einsum("kii->ki", found[name][1])
        return np.where(np.isinf(ours), np.inf, deviations(getattr(truth, name)[1]))

    for name, ours in found.items():
        theirs = getattr(truth, name)
        if name == "lag_one_cov":
            std = spread("smoothed")
            yield name, worst(ours, theirs, 2 * std[1:, :, None] * std[:-1, None, :])
        elif isinstance(ours, tuple):
            std = spread(name)
            yield f"{name} mean", worst(ours[0], theirs[0], std + 100 * eps * abs(theirs[0]))
            yield f"{name} cov", worst(ours[1], theirs[1], 2 * std[:, :, None] * std[:, None, :])
            unknown = np.isinf(deviations(theirs[1]))
            same = np.isinf(np.einsum("kii->ki", ours[1])) == unknown
            # An unknown may reach an element too faintly, beside the others, for floats to hold.
            faint = unknown & (theirs[2] < 100 * eps)
            yield f"{name} unknowns", 0 if (same | faint).all() else np.inf
        elif theirs is not None:
            scale = np.sqrt(awkward.T * awkward.M) + abs(theirs) * (name == "slope")
            yield name, worst(ours, theirs, scale)


def textbook(case):
    """Joseph's filter and the RTS smoother, in the case's own precision."""
    Q, R, C = case.G @ case.G.T, case.E @ case.E.T, case.G @ case.E.T
    mean, P, I = case.mean, case.L @ case.L.T, np.eye(awkward.N, dtype=Q.dtype)
    predicted, filtered, log_likelihood = [], [], 0
    for k, y in enumerate(case.ys):
        if k:
            mean, P = case.F @ mean, case.F @ P @ case.F.T + Q
        predicted.append((mean, P))
        read = ~np.isnan(y)
        H, noise, cross = case.H[k, read], R[read][:, read], C[:, read] * (k > 0)
        S = H @ P @ H.T + noise + H @ cross + (H @ cross).T
        K, residual = np.linalg.solve(S, H @ P + cross.T).T, y[read] - H @ mean
        shared = (I - K @ H) @ cross @ K.T
        mean, P = mean + K @ residual, (I - K @ H) @ P @ (I - K @ H).T + K @ noise @ K.T
        P = (P + P.T) / 2 - shared - shared.T
        cost = residual @ np.linalg.solve(S, residual) + np.linalg.slogdet(2 * np.pi * S)[1]
        log_likelihood -= cost / 2
        filtered.append((mean, P))
    smoothed = [filtered[-1]]
    for (mean, P), (ahead, P_ahead) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        units = np.outer(case.units, case.units)
        gain = P @ case.F.T @ (np.linalg.pinv(P_ahead / units) / units)
        later, P_later = smoothed[0]
        smoothed.insert(0, (mean + gain @ (later - ahead), P + gain @ (P_later - P_ahead) @ gain.T))
    stacked = (tuple(map(np.array, zip(*rows, strict=True))) for rows in (filtered, smoothed))
    return dict(zip(("filtered", "smoothed"), stacked, strict=True), log_likelihood=log_likelihood)


def is_false_alarm(case, truth, what, dtype):
    """Whether the textbook has six digits. It has no flat prior, so only overflow excuses a failure there."""
    if case.flat.any():
        moments = truth.smoothed if what in ("smoothed", "lagged") else truth.filtered
        variances = np.einsum("kii->ki", moments[1]) / np.minimum(case.units, 1) ** 2
        return variances[np.isfinite(variances)].max(initial=0) < np.finfo(dtype).max
    try:
        with np.errstate(all="ignore"):
            found = textbook(cast(case, dtype))
    except np.linalg.LinAlgError:
        return False
    if what in ("filtered", "slope"):
        del found["smoothed"]
    return all(error <= 1e-6 for _, error in errors(case, found, truth, dtype, 1e-4))


def is_ill_conditioned(case, truth, dtype):
    """Whether the exact answer itself moves as far, if `Q` is changed within its own rounding."""
    nudge = np.finfo(dtype).eps ** 0.5 * np.diag(np.linalg.norm(case.G, axis=1))
    wider = {name: np.hstack([getattr(case, name), nudge]) for name in ("G", "dG")}
    moved = precise.answer(case._replace(E=np.pad(case.E, ((0, 0), (0, awkward.N))), **wider))
    found = {name: getattr(moved, name) for name in ("filtered", "smoothed", "log_likelihood")}
    return any(error > LOST for _, error in errors(case, found, truth, dtype, LOST))


def is_barely_determined(case, found, truth, dtype):
    """Whether an element that kalmax leaves unknown is determined, but more weakly than floats can tell."""
    ours, theirs = (np.einsum("kii->ki", each[1]) for each in (found["filtered"], truth.filtered))
    huge = np.isfinite(theirs) & (theirs > (case.units / (1e3 * np.finfo(dtype).eps)) ** 2)
    return np.any(huge & np.isinf(ours))


@functools.lru_cache(maxsize=1000)
def case_and_answer(seed, prior, correlated, named, lagged):
    case = awkward.generate(seed, prior, correlated, named)
    return case, precise.answer(case, lagged)


def verdict(seed, prior, what, form, dtype, correlated=False, named=False, strict=True):
    """One of these, and for some a colon and why.

    - right; or ill-posed, if it failed where there is no answer
    - refused; or false alarm, if it failed where the textbook has six digits
    - ill-conditioned, if the answer is no further off than rounding the model would put it
    - barely determined, if it takes for unknown a direction whose deviation outruns the precision
    - misjudged, if its numbers are right but for which variances are infinite
    - wrong

    A run is right within `LOST`. If `strict`, one in doubles from an ordinary prior has to do far better.
    """
    case, truth = case_and_answer(seed, prior, correlated, named, what == "lagged")
    found, status = jax.device_get(
        run(cast(case, dtype), what, form, prior == "flat", correlated, named)
    )
    if not status.ok and truth is None:
        return "ill-posed"
    if not status.ok:
        kind = "false alarm" if is_false_alarm(case, truth, what, dtype) else "refused"
        return f"{kind}: {status.cause} at row {status.row}"
    if truth is None:
        return "wrong: a singular reading was taken"
    easy = strict and dtype == np.float64 and prior != "wide"
    floor = 1e-4 * (form in ("covariance", "sequential")) if easy else LOST
    allowed = (LOST / 5 if what == "slope" else 1e-6) if easy else LOST
    off = {name: e for name, e in errors(case, found, truth, dtype, floor) if not e <= allowed}
    if not off:
        return "right"
    if "filtered" in found and is_barely_determined(case, found, truth, dtype):
        return "barely determined"
    if all(name.endswith("unknowns") for name in off):
        return f"misjudged: {', '.join(off)}"
    if is_ill_conditioned(case, truth, dtype):
        return "ill-conditioned"
    return "wrong: " + ", ".join(f"{name} by {error:.2g}" for name, error in off.items())


def census(models):
    """Print the counts for so many models, each filtered, smoothed and differentiated.

    Priors and forms take turns. Each model runs in both precisions, but its slope in doubles only.
    """
    counts = collections.defaultdict(collections.Counter)
    for number in range(models):
        seed, prior = number // 3, awkward.PRIORS[number % 3]
        form = "information" if prior == "flat" else FORMS[seed % len(FORMS)]
        runs = [*itertools.product(("filtered", "smoothed"), (np.float64, np.float32))]
        for what, dtype in [*runs, ("slope", np.float64)]:
            text = verdict(seed, prior, what, form, dtype, strict=False)
            for group in "all", f"{prior}, {dtype.__name__}":
                counts[group][text.split(":")[0]] += 1
            if text.startswith(("wrong", "false", "misjudged")):
                print(seed, prior, what, form, dtype.__name__, text, flush=True)
    for group in sorted(counts):
        print(group, dict(counts[group]))


if __name__ == "__main__":
    kx.configure()
    census(int(sys.argv[1]))
