from ._methods.ensemble import EnKF
from ._methods.imm import IMM
from ._methods.mixture_filter import MixtureFilter
from ._methods.particle_filter import ParticleFilter
from ._model.mixture import Mixture
from ._model.particles import Particles

__all__ = ["IMM", "EnKF", "Mixture", "MixtureFilter", "ParticleFilter", "Particles"]
