"""Beliefs about a state: Gaussian, Information, Mixture and Particles."""
