"""Trial steps, at which a verb that fails gives NaN and does not raise."""

import jax

on_trial = jax.make_user_context(False)
"""Set by `with on_trial(True)`. JAX keys its traces on it, so a user's own `jit` sees it too."""
