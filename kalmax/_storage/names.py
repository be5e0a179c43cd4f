"""What format 1 calls each array: its path through the tree, with dots.

In `SAVED`, the names of classes and fields, on the left, follow the code. The saved names, on the
right, are in users' files and never change. Where a field's meaning varies, its name says which it
has: `prior.cov` or `prior.lower_factor`; `dynamics.noise`, or `dynamics.noise.log` for a marker.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax

from .._distributions.gaussian import layout_of
from .._distributions.mixture import holds_logarithms

Name = str | Callable[[Any], str]

_LAYOUTS = {
    "scalar": "variance",
    "diagonal": "variances",
    "matrix": "cov",
    "factor": "factor",
    "lower": "lower_factor",
    "ud": "ud",
}

# A class inherits the entries of its bases.
SAVED: dict[str, dict[str, Name]] = {
    # Beliefs
    "Gaussian": {"mean": "mean", "_stored": lambda belief: _LAYOUTS[layout_of(belief)]},
    "Information": {
        "vector": "vector",
        "matrix": "matrix",
        "_known": "known",
        "_unknown": "unknown",
    },
    "Mixture": {
        "components": "components",
        "_masses": lambda belief: "log_weights" if holds_logarithms(belief) else "weights",
        "space": "space",
    },
    "Particles": {"points": "points", "_logs": "log_weights", "space": "space"},
    "LazyCovariance": {"terms": "terms", "negative": "negative", "unbounded": "unbounded"},
    "_Term": {"outer": "outer", "core": "core", "root": "root"},
    # Markers
    "_Free": {"raw": "free"},
    "_Positive": {"raw": "log"},
    "_DiagonalMatrix": {"raw": "log_diagonal"},
    "_Scale": {"raw": "log_scale", "start": "start"},
    "LogCholesky": {"raw": "log_cholesky"},
    "_Derived": {"raw": "derived"},
    "Joined": {"raw": "joined", "fixed": "fixed"},
    # Models
    "Model": {
        "prior": "prior",
        "dynamics": "dynamics",
        "sensor": "sensor",
        "space": "space",
        "cross_cov": "cross_cov",
    },
    "AbstractPart": {"noise": "noise", "noise_gain": "noise_gain"},
    "LinearDynamics": {"F": "F", "control": "control", "offset": "offset"},
    "Dynamics": {"f": "f"},
    "AbstractContinuous": {"_integrator": "integrator"},
    "SDE": {"drift": "drift"},
    "LinearSDE": {"A": "A", "control": "control", "offset": "offset", "_usual": "usual"},
    "_Discretized": {"base": "base", "dt": "dt"},
    "_ShapedDynamics": {
        "base": "base",
        "shaping": "shaping",
        "into_state": "into_state",
        "base_space": "base_space",
    },
    "AbstractSensor": {"space": "space", "gate": "gate"},
    "LinearSensor": {"H": "H", "control": "control", "offset": "offset"},
    "Sensor": {"h": "h"},
    "_ShapedSensor": {"base": "base", "into_sensor": "into_sensor", "base_space": "base_space"},
    "SigmaGate": {"sigmas": "sigmas"},
    "Product": {"_spaces": "spaces"},
    "_Between": {"left": "left", "value": "value", "right": "right"},
    "_Composed": {"left": "left", "function": "function", "right": "right"},
    # Ready models
    "_ChainNoise": {"density": "density"},
    "_TurnNoise": {"density": "density", "turn_density": "turn_density"},
    "_UnicycleNoise": {"density": "density", "input_variance": "input_variance"},
    "_GyroNoise": {"gyro_density": "gyro_density", "bias_density": "bias_density"},
    "_Gravity": {"mu": "mu", "j2": "j2", "radius": "radius", "spin": "spin"},
    "_Fall": {"gravity": "gravity", "density": "density", "scale_height": "scale_height"},
    "_Spring": {"frequency": "frequency", "damping": "damping", "force": "force"},
    "_Sighting": {"point": "point"},
    "_Direction": {"reference": "reference"},
    "_SeasonNoise": {"level": "level", "slope": "slope", "season": "season"},
    "_Decay": {"variance": "variance", "time_constant": "time_constant"},
    # Rows
    "PerRow": {"values": "values"},
    "Step": {"t": "t", "dt": "dt", "u": "u", "k": "k"},
    "Times": {"t": "t", "dt": "dt", "_remainder": "remainder", "status": "status"},
    "Merged": {"times": "times", "ys": "ys", "inputs": "inputs", "details": "details"},
    # Methods
    "SigmaPointFilter": {"rule": "rule"},
    "FixedGain": {"K": "K"},
    "EnKF": {"inflation": "inflation"},
    "IMM": {
        "component": "component",
        "dynamics": "dynamics",
        "transition": "transition",
        "probabilities": "probabilities",
    },
    "MixtureFilter": {"component": "component"},
    "ParticleFilter": {
        "sampler": "sampler",
        "sampler_log_density": "sampler_log_density",
        "log_likelihood": "log_likelihood",
    },
    # Results
    "Status": {"code": "code", "row": "row"},
    "AbstractResult": {"status": "status"},
    "AbstractTrack": {"beliefs": "beliefs"},
    "AbstractDiagnostics": {"_reports": "reports", "_extras": "extras"},
    "InnovationReport": {"innovation": "innovation", "cov": "spread", "nis": "nis", "used": "used"},
    "Diagnostics": {"log_likelihood": "log_likelihood"},
    "FilterResult": {
        "predicted": "predicted",
        "final": "final",
        "log_likelihood": "log_likelihood",
        "row_log_likelihood": "row_log_likelihood",
    },
    "SmoothResult": {"lag_one_cov": "lag_one_cov", "filtered": "filtered"},
    "Paths": {"states": "states", "filtered": "filtered"},
    "Forecast": {"measurement_mean": "measurement_mean", "measurement_cov": "measurement_cov"},
    "Simulation": {"states": "states", "measurements": "measurements"},
    "Moments": {
        "mean": "mean",
        "cov": "cov",
        "cross_cov": "cross_cov",
        "slope": "slope",
        "offset": "offset",
        "residual_cov": "residual_cov",
    },
    "AbstractSolved": {"_factor": "factor", "_rows": "rows"},
    "LeastSquares": {"mean": "mean", "cov": "cov", "residuals": "residuals", "cost": "cost"},
    "RecursiveLeastSquares": {"final": "final"},
    "NonlinearLeastSquares": {"iterations": "iterations", "last": "last", "_stalled": "stalled"},
    "BatchEstimate": {
        "track": "track",
        "used": "used",
        "residual_history": "residual_history",
        "mean_history": "mean_history",
        "rms_history": "rms_history",
        "ignored_noise": "ignored_noise",
    },
    "Fit": {
        "model": "model",
        "method": "method",
        "params": "params",
        "stderr": "stderr",
        "loss": "loss",
        "history": "history",
        "iterations": "iterations",
        "converged": "converged",
    },
    # Analyses
    "ModelCheck": {"derivatives": "derivatives", "differences": "differences"},
    "CovarianceAnalysis": {
        "predicted_cov": "predicted_cov",
        "gain": "gain",
        "error_cov": "error_cov",
        "bias": "bias",
    },
    "Observability": {"gramian": "gramian", "_F": "F", "_H": "H"},
    "Transition": {"state": "state", "matrix": "matrix", "noise_cov": "noise_cov"},
    "SteadyState": {
        "predicted_cov": "predicted_cov",
        "cov": "cov",
        "gain": "gain",
        "innovation_cov": "innovation_cov",
        "system": "system",
    },
    "LinearSystem": {"A": "A", "B": "B", "C": "C", "D": "D"},
    "Study": {"_scores": "scores", "_outcomes": "outcomes"},
    "Scores": {"error": "error", "cov": "cov", "drift": "drift", "nees": "nees", "nis": "nis"},
    "Score": {"rows": "rows", "degrees": "degrees", "overall": "overall"},
    "Tally": {"trials": "trials", "mean": "mean", "scatter": "scatter"},
    "Outcome": {"status": "status", "nees": "nees", "diverged": "diverged"},
}


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("kalmax.")


def saved_fields(kind: type) -> dict[str, Name]:
    """The entries of a class and of its bases."""
    bases = filter(is_ours, reversed(kind.__mro__))
    return {field: name for base in bases for field, name in SAVED.get(base.__name__, {}).items()}


def named_leaves(
    node: Any, is_leaf: Callable[[str, Any], bool] | None = None, names: tuple[str, ...] = ()
) -> Iterator[tuple[str, Any]]:
    """Each leaf with its name, in JAX's order."""
    name = ".".join(names) or "value"
    if jax.tree_util.all_leaves([node]) or (is_leaf is not None and is_leaf(name, node)):
        yield name, node
        return
    for (key,), child in jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node):
        if jax.tree.leaves(child):
            yield from named_leaves(child, is_leaf, (*names, _saved_name(node, key)))


def _saved_name(node: Any, key: Any) -> str:
    field, kind = jax.tree_util.keystr((key,), simple=True), type(node)
    if not isinstance(key, jax.tree_util.GetAttrKey):
        return field
    name = saved_fields(kind).get(field)
    if callable(name):
        return name(node)
    if not is_ours(kind):  # A user's subclass keeps the underscores of the fields that it inherits.
        return field if name in (None, field.lstrip("_")) else str(name)
    if name is None:
        raise TypeError(f"{kind.__name__}.{field} is internal to kalmax, and has no saved name.")
    return name
