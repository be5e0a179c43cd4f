"""Differentiable state estimation in JAX.

A model says what the world does, a method says how to approximate, and a verb runs one on the other.
"""

import typing as _typing

from . import learn, models, plot, rotations, typing
from ._analysis.change_variables import change_variables
from ._analysis.check_model import ModelCheck, check_model
from ._analysis.covariance_analysis import CovarianceAnalysis, covariance_analysis
from ._analysis.cramer_rao import cramer_rao
from ._analysis.innovations import InnovationTests, Rejections, innovation_tests, rejections
from ._analysis.observability import Observability, observability
from ._analysis.score import Score, score
from ._analysis.steady_state import SteadyState, stationary_prior, steady_state
from ._analysis.transition_matrix import Transition, transition_matrix
from ._compiler import Explanation, LoopExplanation, backend, explain
from ._config import configure
from ._data.merge import Merged, merge
from ._data.times import Times
from ._distributions.belief import AbstractBelief
from ._distributions.gaussian import Gaussian
from ._distributions.information import Information
from ._distributions.mixture import Mixture
from ._distributions.particles import Particles
from ._engine.method import AbstractMethod
from ._engine.results import Diagnostics, FilterResult, Paths, SmoothResult
from ._export.export import export_c
from ._failures.status import NumericalError, Status
from ._fit.em import em
from ._fit.fit import fit
from ._fit.result import Fit
from ._inference.backtest import Backtest, backtest
from ._inference.filter import filter, log_likelihood
from ._inference.fitted import Fitted, fitted
from ._inference.forecast import Forecast, forecast
from ._inference.kalman_bucy import Track, kalman_bucy, riccati
from ._inference.online import predict, update
from ._inference.simulate import Simulation, simulate
from ._inference.smooth import sample_paths, smooth
from ._inference.transform import Moments, transform
from ._kalman.filters import (
    CDKF,
    CKF,
    EKF,
    GHKF,
    KF,
    MCKF,
    UKF,
    FixedGain,
    SecondOrderEKF,
    SigmaPointFilter,
)
from ._kalman.method import AbstractGaussianMethod
from ._kalman.rules.sigma_points import AbstractSigmaPointRule
from ._least_squares.batch import BatchEstimate, batch_estimate
from ._least_squares.linear import RecursiveLeastSquares, least_squares, recursive_least_squares
from ._least_squares.nonlinear import NonlinearLeastSquares, nonlinear_least_squares
from ._least_squares.results import LeastSquares
from ._live.live import Live
from ._long_run.inflate import inflate
from ._long_run.inflation import Inflation
from ._mixture.gaussian_sum import MixtureFilter
from ._mixture.imm import IMM
from ._model.dynamics import AbstractDynamics, Dynamics, LinearDynamics
from ._model.gates import AbstractGate, ChiSquareGate, SigmaGate
from ._model.laws.student_t import StudentT
from ._model.model import Model
from ._model.sensors import AbstractSensor, LinearSensor, Sensor
from ._model.shaping import add_shaping_filter
from ._model.values import PerRow, Step
from ._monte_carlo.monte_carlo import compare, monte_carlo, sweep
from ._monte_carlo.study import Comparison, Study
from ._particle.bootstrap import ParticleFilter
from ._particle.enkf import EnKF
from ._sde.discretize import discretize
from ._sde.equations import SDE, LinearSDE
from ._spaces.quaternions import Quaternion
from ._spaces.spaces import AbstractSpace, Angles, Product
from ._storage import load, save

__all__ = [
    "CDKF",
    "CKF",
    "EKF",
    "GHKF",
    "IMM",
    "KF",
    "MCKF",
    "SDE",
    "UKF",
    "AbstractBelief",
    "AbstractDynamics",
    "AbstractGate",
    "AbstractGaussianMethod",
    "AbstractMethod",
    "AbstractSensor",
    "AbstractSigmaPointRule",
    "AbstractSpace",
    "Angles",
    "Backtest",
    "BatchEstimate",
    "ChiSquareGate",
    "Comparison",
    "CovarianceAnalysis",
    "Diagnostics",
    "Dynamics",
    "EnKF",
    "Explanation",
    "FilterResult",
    "Fit",
    "Fitted",
    "FixedGain",
    "Forecast",
    "Gaussian",
    "Inflation",
    "Information",
    "InnovationTests",
    "LeastSquares",
    "LinearDynamics",
    "LinearSDE",
    "LinearSensor",
    "Live",
    "LoopExplanation",
    "Merged",
    "Mixture",
    "MixtureFilter",
    "Model",
    "ModelCheck",
    "Moments",
    "NonlinearLeastSquares",
    "NumericalError",
    "Observability",
    "ParticleFilter",
    "Particles",
    "Paths",
    "PerRow",
    "Product",
    "Quaternion",
    "RecursiveLeastSquares",
    "Rejections",
    "Score",
    "SecondOrderEKF",
    "Sensor",
    "SigmaGate",
    "SigmaPointFilter",
    "Simulation",
    "SmoothResult",
    "Status",
    "SteadyState",
    "Step",
    "StudentT",
    "Study",
    "Times",
    "Track",
    "Transition",
    "add_shaping_filter",
    "backend",
    "backtest",
    "batch_estimate",
    "change_variables",
    "check_model",
    "compare",
    "configure",
    "covariance_analysis",
    "cramer_rao",
    "discretize",
    "em",
    "explain",
    "export_c",
    "filter",
    "fit",
    "fitted",
    "forecast",
    "inflate",
    "innovation_tests",
    "kalman_bucy",
    "learn",
    "least_squares",
    "load",
    "log_likelihood",
    "merge",
    "models",
    "monte_carlo",
    "nonlinear_least_squares",
    "observability",
    "plot",
    "predict",
    "recursive_least_squares",
    "rejections",
    "riccati",
    "rotations",
    "sample_paths",
    "save",
    "score",
    "simulate",
    "smooth",
    "stationary_prior",
    "steady_state",
    "sweep",
    "transform",
    "transition_matrix",
    "typing",
    "update",
]

__version__: str
"""The installed version, such as "0.2.0"."""

if not _typing.TYPE_CHECKING:  # A type checker would take this to define every name.

    def __getattr__(name: str) -> str:
        # Reading the metadata searches the whole path, so it waits until it is asked for.
        if name != "__version__":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from importlib import metadata

        try:
            return metadata.version("kalmax-filters")
        except metadata.PackageNotFoundError:  # a copy of the source that was never installed
            return "0+unknown"
