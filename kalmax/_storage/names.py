"""What format 1 calls each array: its path through the tree, with dots.

In `SAVED`, the names of classes and fields follow the code. The saved names, in `_own` or on the
right of a pair, are in users' files and never change.
Where a field's meaning varies, its name says which it has: `prior.cov` or `prior.lower_factor`;
`dynamics.noise`, or `dynamics.noise.log` for a marker.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax

from .._distributions.gaussian import layout_of
from .._distributions.mixture import holds_logarithms
from .._jax.saved_forms import is_saved_apart

Name = str | Callable[[Any], str]

_LAYOUTS = {
    "scalar": "variance",
    "diagonal": "variances",
    "matrix": "cov",
    "factor": "factor",
    "lower": "lower_factor",
    "ud": "ud",
}


def _own(names: str) -> dict[str, Name]:
    """Fields that are saved under these names, and still have them. One that is renamed needs a pair."""
    return {name: name for name in names.split()}


# A class inherits the entries of its bases.
SAVED: dict[str, dict[str, Name]] = {
    # Beliefs
    "Gaussian": _own("mean") | {"_stored": lambda belief: _LAYOUTS[layout_of(belief)]},
    "Information": _own("vector matrix") | {"_known": "known", "_unknown": "unknown"},
    "Mixture": _own("components space")
    | {"_masses": lambda belief: "log_weights" if holds_logarithms(belief) else "weights"},
    "MovedParticles": {"_noise": "process_noise", "_noise_cov": "process_noise_cov"},
    "Particles": _own("points space") | {"_logs": "log_weights"},
    "LazyCovariance": _own("terms negative unbounded"),
    "_Term": _own("outer core root"),
    # Markers
    "_Free": {"raw": "free"},
    "_Positive": {"raw": "log"},
    "_DiagonalMatrix": {"raw": "log_diagonal"},
    "_Scale": _own("start") | {"raw": "log_scale"},
    "LogCholesky": {"raw": "log_cholesky"},
    "_HalfLine": _own("limit side") | {"raw": "log_distance"},
    "Interval": _own("lower upper") | {"raw": "logit"},
    "_Stationary": {"raw": "stationary"},
    "_Invertible": {"raw": "invertible"},
    "_Derived": {"raw": "derived"},
    "Joined": _own("fixed") | {"raw": "joined"},
    # Models
    "Model": _own("prior dynamics sensor space cross_cov sensor_cov"),
    "StudentT": _own("scale dof"),
    "AbstractPart": _own("noise noise_gain"),
    "LinearDynamics": _own("F control offset"),
    "Dynamics": _own("f"),
    "AbstractContinuous": {"_integrator": "integrator"},
    "SDE": _own("drift"),
    "LinearSDE": _own("A control offset") | {"_usual": "usual"},
    "_Discretized": _own("base dt"),
    "_ShapedDynamics": _own("base shaping into_state base_space"),
    "AbstractSensor": _own("space gate"),
    "LinearSensor": _own("H control offset"),
    "Sensor": _own("h"),
    "_Padded": _own("value"),
    "_ShapedSensor": _own("base into_sensor base_space"),
    "SigmaGate": _own("sigmas"),
    "Product": {"_spaces": "spaces"},
    "_Between": _own("left value right"),
    "_Composed": _own("left function right"),
    "_ScaledValue": _own("function left right"),
    "_ScaledNoise": _own("function scales space"),
    # Ready models
    "_ChainNoise": _own("density"),
    "_TurnNoise": _own("density turn_density"),
    "_UnicycleNoise": _own("density input_variance"),
    "_GyroNoise": _own("gyro_density bias_density"),
    "_Gravity": _own("mu j2 radius spin"),
    "_Fall": _own("gravity density scale_height"),
    "_Spring": _own("frequency damping force"),
    "_Sighting": _own("point"),
    "_Direction": _own("reference"),
    "_SeasonNoise": _own("level slope season"),
    "AbstractDerivedPrior": _own("zero"),
    "_JointPrior": _own("parts"),
    "_Arima": _own("ar ma mean"),
    "StackedDynamics": _own("parts"),
    "SummedSensor": _own("parts"),
    "_Decay": _own("variance time_constant"),
    "_Strapdown": _own("gravity earth_rate"),
    "_StrapdownWithNoise": _own("move"),
    "_ImuNoise": _own("accel_noise gyro_noise gyro_bias_noise accel_bias_noise"),
    "_Antenna": _own("lever_arm"),
    "_Velocity": _own("lever_arm mounting"),
    # Rows
    "PerRow": _own("values"),
    "Step": _own("t dt u k"),
    "Times": _own("t dt status") | {"_remainder": "remainder", "_ends": "exact_ends"},
    "Clock": _own("k0 leads lead t dt ends kind"),
    "Merged": _own("times ys inputs details"),
    # Methods
    "FixedGain": _own("K"),
    "EnKF": _own("inflation"),
    "IMM": _own("component dynamics transition probabilities"),
    "MixtureFilter": _own("component"),
    "ParticleFilter": _own("sampler sampler_log_density log_likelihood"),
    # Results
    "Status": _own("code row"),
    "AbstractResult": _own("status"),
    "AbstractTrack": _own("beliefs") | {"_clock": "continuation"},
    "AbstractDiagnostics": {"_reports": "reports", "_extras": "extras"},
    "InnovationReport": _own("innovation nis used") | {"cov": "spread"},
    "Diagnostics": _own("log_likelihood"),
    "FilterResult": _own("predicted final log_likelihood row_log_likelihood"),
    "SmoothResult": _own("lag_one_cov filtered"),
    "Paths": _own("states filtered"),
    "Forecast": _own("measurement_mean measurement_cov"),
    "Fitted": _own("measurement_mean measurement_cov") | {"_clock": "continuation"},
    "Backtest": _own("measurement_mean measurement_cov error rmse coverage count level"),
    "Simulation": _own("states measurements"),
    "Moments": _own("mean cov cross_cov slope offset residual_cov"),
    "AbstractSolved": {"_factor": "factor", "_rows": "rows"},
    "LeastSquares": _own("mean cov residuals cost"),
    "RecursiveLeastSquares": _own("final"),
    "NonlinearLeastSquares": _own("iterations last") | {"_stalled": "stalled"},
    "BatchEstimate": _own("track used residual_history mean_history rms_history ignored_noise"),
    "Fit": _own("model method params stderr loss history iterations converged")
    | {"_bounds": "bounds_reached"}
    | {"_criteria": "information_criteria", "_choice": "long_run_choice"},
    "Choice": _own("window sensor tested ratio wild remaining"),
    # Live filters
    "LiveSnapshot": _own("belief k log_likelihood started clock origin rows nis used"),
    "SavedRows": _own("stamps u y absent borrowed"),
    # Analyses
    "ModelCheck": _own("derivatives differences noise_derivatives") | {"_worst": "worst_elements"},
    "CovarianceAnalysis": _own("predicted_cov gain error_cov bias"),
    "Observability": _own("gramian") | {"_F": "F", "_H": "H"},
    "Transition": _own("state matrix noise_cov"),
    "SteadyState": _own("predicted_cov cov gain innovation_cov system"),
    "LinearSystem": _own("A B C D"),
    "Study": {"_scores": "scores", "_outcomes": "outcomes"},
    "Scores": _own("error cov drift nees nis") | {"states": "state_scores"},
    "SumOfSquares": _own("rows degrees overall"),
    "Score": _own("error nees mean_nees expected_nees rmse bias std coverage rows"),
    "Inflation": _own("model process sensor passes")
    | {"_evidence": "evidence", "_wild": "wild_readings"},
    "Evidence": _own("factor before after degrees window noisy unsettled locked_out untuned"),
    "Tally": _own("trials mean scatter"),
    "Outcome": _own("status nees diverged"),
}

ADDED = frozenset(
    {
        "information_criteria",
        "bounds_reached",
        "long_run_choice",
        "wild_readings",
        "state_scores",
        "continuation",
        "exact_ends",
        "noise_derivatives",
        "worst_elements",
    }
)
"""Saved names that files of an earlier release lack. What lies under one then opens as None."""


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


def without_added(node: Any, saved: Collection[str], names: tuple[str, ...] = ()) -> Any:
    """The tree with None in each `ADDED` field that was not saved, or was saved with other parts."""
    if jax.tree_util.all_leaves([node]):
        return node
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)

    def kept(key: Any, child: Any) -> Any:
        if not jax.tree.leaves(child):
            return child
        path = (*names, _saved_name(node, key))
        if is_ours(type(node)) and path[-1] in ADDED:
            found = {name for name in saved if f"{name}.".startswith(".".join(path) + ".")}
            if found and is_saved_apart(child):
                return _with_only(child, found, path)
            return child if found == dict(named_leaves(child, names=path)).keys() else None
        return without_added(child, saved, path)

    return structure.unflatten([kept(key, child) for (key,), child in children])


def _with_only(node: Any, saved: Collection[str], names: tuple[str, ...]) -> Any:
    leaves = [leaf if name in saved else None for name, leaf in named_leaves(node, names=names)]
    return jax.tree.unflatten(jax.tree.structure(node), leaves)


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
