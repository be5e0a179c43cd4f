"""Run `awkward` cases through kalmax, and say of each that it was right, refused or wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import kalmax as kx

from . import awkward, precise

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


def errors(case, found, truth, dtype):
    """Each figure's worst error, in deviations. A variance that vanishes is judged by the units."""
    eps = np.finfo(dtype).eps

    def deviations(cov):
        return np.sqrt(np.einsum("kii->ki", cov) + 1e3 * eps * case.units**2)

    def worst(ours, theirs, scale):
        """What the prior's width still reaches must be infinite, and nothing else."""
        ours, unknown = np.float64(ours), np.isinf(scale)
        with np.errstate(invalid="ignore"):
            gaps = np.where(unknown, 0, abs(ours - theirs) / scale)
        return np.max(np.where(np.isnan(gaps) | np.isnan(ours), np.inf, gaps))

    for name, ours in found.items():
        theirs = getattr(truth, name)
        if name == "lag_one_cov":
            std = deviations(truth.smoothed[1])
            yield name, worst(ours, theirs, 2 * std[1:, :, None] * std[:-1, None, :])
        elif isinstance(ours, tuple):
            std = deviations(theirs[1])
            yield f"{name} mean", worst(ours[0], theirs[0], std + 100 * eps * abs(theirs[0]))
            yield f"{name} cov", worst(ours[1], theirs[1], 2 * std[:, :, None] * std[:, None, :])
            same = np.isinf(np.einsum("kii->ki", ours[1])) == np.isinf(std)
            yield f"{name} unknowns", 0 if same.all() else np.inf
        elif theirs is not None:
            scale = np.sqrt(awkward.T * awkward.M) + abs(theirs) * (name == "slope")
            yield name, worst(ours, theirs, scale)


@functools.cache
def case_and_answer(seed, prior, correlated, named):
    case = awkward.generate(seed, prior, correlated, named)
    return case, precise.answer(case)


def verdict(seed, prior, what, form, dtype, correlated=False, named=False):
    """One of "right", "ill-posed" and "refused", or else what was wrong."""
    case, truth = case_and_answer(seed, prior, correlated, named)
    found, status = jax.device_get(
        run(cast(case, dtype), what, form, prior == "flat", correlated, named)
    )
    if not status.ok:
        return "ill-posed" if truth is None else f"refused: {status.cause}"
    if truth is None:
        return "wrong: a singular reading was taken"
    name, error = max(errors(case, found, truth, dtype), key=lambda pair: pair[1], default=("", 0))
    easy = dtype == np.float64 and prior != "wide"
    allowed = (LOST / 5 if what == "slope" else 1e-6) if easy else LOST
    return "right" if error <= allowed else f"wrong: {name} by {error:.2g}"
