"""What the particle and ensemble filters share."""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions.belief import AbstractBelief
from .._distributions.particles import Particles
from .._engine.method import AbstractAlgorithm
from .._engine.row import RowModel, UpdateResult
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._jax.trees import run_if, tree_full
from .._linalg import all_finite
from .innovations import PredictedReadings
from .propagation import MEASURING, key_for, transition_moments
from .shared_noise import (
    ProcessNoise,
    known_process_noise,
    needs_process_noise,
    unread_noise,
    with_process_noise,
)


class AbstractParticleAlgorithm(AbstractAlgorithm):
    """An algorithm whose belief is `Particles`. It hands an update any process noise that it needs."""

    @abc.abstractmethod
    def moved(
        self, cloud: Particles, row: RowModel
    ) -> tuple[Particles, Float[Array, "count size"], Code]:
        """The cloud moved into this row, and where each of its points came from."""

    @abc.abstractmethod
    def updated(self, cloud: Particles, row: RowModel, noise: ProcessNoise | None) -> UpdateResult:
        """The cloud given this row's readings."""

    @property
    def random(self) -> bool:
        return True

    def predict(self, belief: Particles, row: RowModel) -> tuple[Particles, Code]:
        cloud, origins, code = self.moved(belief, row)
        if not needs_process_noise(row.model):
            return cloud, code
        centres, Q = transition_moments(row, origins)
        noise = ProcessNoise(jax.vmap(row.space.subtract)(cloud.points, centres), Q)
        return with_process_noise(cloud, noise), code

    def update(self, belief: Particles, row: RowModel) -> UpdateResult:
        if not needs_process_noise(row.model):
            return self.updated(belief, row, None)
        # In a lone update, the model's prior is the belief that the user gave.
        noise = known_process_noise(belief, row.model.prior)
        return self.updated(self.carried(belief), row._replace(moved=True), noise)

    def carried(self, belief: Particles) -> Particles:
        return with_process_noise(belief, None)

    def init(self, belief: Particles) -> Particles:
        return self.carried(belief)

    def step(
        self, state: Particles, row: RowModel
    ) -> tuple[Particles, AbstractBelief, UpdateResult]:
        if not needs_process_noise(row.model):
            return super().step(state, row)

        def move() -> tuple[Particles, ProcessNoise, Code]:
            cloud, code = self.predict(state, row)
            noise = known_process_noise(cloud, cloud)
            return self.carried(cloud), noise, jnp.asarray(code, jnp.int32)

        def still(shapes: tuple) -> tuple[Particles, ProcessNoise, Code]:
            return state, *tree_full(shapes[1:], 0)

        predicted, noise, code = run_if(row.moved, move, still)
        result = self.updated(predicted, row, noise)
        return result.belief, predicted, result._replace(code=first_failure(code, result.code))

    def expect(
        self, belief: Particles, row: RowModel
    ) -> tuple[dict[str, tuple[Array, Array]], Code]:
        moments = {}
        codes = []
        for index, (name, function) in enumerate(row.sensors(belief.mean).items()):
            seen = PredictedReadings.of(function, belief, key_for(row, MEASURING, index))
            means, noise, code = unread_noise(row, name, function, belief)
            seen = seen.with_noise(means, noise, belief, function.target)
            moments[name] = seen.mean, seen.covariance().matrix()
            codes += [function.code, fail_unless(all_finite(seen.offsets), Cause.SENSOR), code]
        return moments, first_failure(*codes)
