"""Differentiable state estimation in JAX.

A model says what the world does, a method says how to approximate, and a verb runs one on the other.
"""

from . import learn
from ._config import configure
from ._drivers.filter import filter, log_likelihood
from ._drivers.forecast import Forecast, forecast
from ._drivers.online import predict, update
from ._drivers.results import Diagnostics, FilterResult, Paths, SmoothResult
from ._drivers.simulate import Simulation, simulate
from ._drivers.smooth import sample_paths, smooth
from ._methods.presets import CDKF, CKF, EKF, GHKF, KF, MCKF, UKF, FixedGain, SecondOrderEKF
from ._methods.transform import Moments, transform
from ._model.beliefs import Gaussian
from ._model.dynamics import Dynamics, LinearDynamics
from ._model.gates import ChiSquareGate, SigmaGate
from ._model.information import Information
from ._model.model import Model
from ._model.sensors import LinearSensor, Sensor
from ._model.spaces import AbstractSpace, Angles, Product, Quaternion
from ._model.status import NumericalError, Status
from ._model.times import Times
from ._model.values import PerRow, Step
from ._exports_continuous import *  # noqa: F403
from ._exports_analysis import *  # noqa: F403
from ._exports_least_squares import *  # noqa: F403
from ._exports_mixtures import *  # noqa: F403
from . import models, plot
from ._analysis.innovations import innovation_tests, rejections
from ._analysis.monte_carlo import compare, monte_carlo, sweep
from ._analysis.study import Study
from ._model.shaping import add_shaping_filter
from ._model.streams import merge
from ._storage import load, save
from ._tuning.em import em
from ._tuning.fit import fit
from ._tuning.result import Fit
