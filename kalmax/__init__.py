"""Differentiable state estimation in JAX.

A model says what the world does, a method says how to approximate, and a verb runs one on the other.
"""

from . import learn, models, plot
from ._analysis.audit import ModelCheck, check_model
from ._analysis.bound import cramer_rao
from ._analysis.covariance import CovarianceAnalysis, covariance_analysis
from ._analysis.innovations import InnovationTests, Rejections, innovation_tests, rejections
from ._analysis.monte_carlo import compare, monte_carlo, sweep
from ._analysis.observability import Observability, observability
from ._analysis.point import Transition, transition_matrix
from ._analysis.steady import SteadyState, stationary_prior, steady_state
from ._analysis.study import Comparison, Study
from ._analysis.variables import change_variables
from ._config import configure
from ._drivers.bucy import Track, kalman_bucy, riccati
from ._drivers.filter import filter, log_likelihood
from ._drivers.forecast import Forecast, forecast
from ._drivers.least_squares.batch import BatchEstimate, batch_estimate
from ._drivers.least_squares.linear import (
    RecursiveLeastSquares,
    least_squares,
    recursive_least_squares,
)
from ._drivers.least_squares.nonlinear import NonlinearLeastSquares, nonlinear_least_squares
from ._drivers.least_squares.problem import LeastSquares
from ._drivers.online import predict, update
from ._drivers.results import Diagnostics, FilterResult, Paths, SmoothResult
from ._drivers.simulate import Simulation, simulate
from ._drivers.smooth import sample_paths, smooth
from ._methods.ensemble import EnKF
from ._methods.imm import IMM
from ._methods.mixture_filter import MixtureFilter
from ._methods.particle_filter import ParticleFilter
from ._methods.presets import CDKF, CKF, EKF, GHKF, KF, MCKF, UKF, FixedGain, SecondOrderEKF
from ._methods.transform import Moments, transform
from ._model.beliefs import Gaussian
from ._model.continuous import SDE, LinearSDE
from ._model.discretize import discretize
from ._model.dynamics import Dynamics, LinearDynamics
from ._model.gates import ChiSquareGate, SigmaGate
from ._model.information import Information
from ._model.mixture import Mixture
from ._model.model import Model
from ._model.particles import Particles
from ._model.sensors import LinearSensor, Sensor
from ._model.shaping import add_shaping_filter
from ._model.spaces import AbstractSpace, Angles, Product, Quaternion
from ._model.status import NumericalError, Status
from ._model.streams import Merged, merge
from ._model.times import Times
from ._model.values import PerRow, Step
from ._storage import load, save
from ._tuning.em import em
from ._tuning.fit import fit
from ._tuning.result import Fit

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
    "AbstractSpace",
    "Angles",
    "BatchEstimate",
    "ChiSquareGate",
    "Comparison",
    "CovarianceAnalysis",
    "Diagnostics",
    "Dynamics",
    "EnKF",
    "FilterResult",
    "Fit",
    "FixedGain",
    "Forecast",
    "Gaussian",
    "Information",
    "InnovationTests",
    "LeastSquares",
    "LinearDynamics",
    "LinearSDE",
    "LinearSensor",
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
    "SecondOrderEKF",
    "Sensor",
    "SigmaGate",
    "Simulation",
    "SmoothResult",
    "Status",
    "SteadyState",
    "Step",
    "Study",
    "Times",
    "Track",
    "Transition",
    "add_shaping_filter",
    "batch_estimate",
    "change_variables",
    "check_model",
    "compare",
    "configure",
    "covariance_analysis",
    "cramer_rao",
    "discretize",
    "em",
    "filter",
    "fit",
    "forecast",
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
    "sample_paths",
    "save",
    "simulate",
    "smooth",
    "stationary_prior",
    "steady_state",
    "sweep",
    "transform",
    "transition_matrix",
    "update",
]
