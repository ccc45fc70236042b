"""What inference needs of a fitted prior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from torch import Tensor, nn

from hazefield.model.calibration.surroundings import Diagnostics
from hazefield.model.linalg.hashed_noise import Noise
from hazefield.model.spacetime.field import Window
from hazefield.model.spacetime.forcing import Forcing
from hazefield.model.spacetime.posterior import Posterior, Solver, solve
from hazefield.model.spacetime.targets import Estimate, Targets

if TYPE_CHECKING:
    from torch_geometric.data import Data

# Noise streams below these belong to the solver.
READING_STREAM, TARGET_STREAM = 8, 9


class Prior(nn.Module, ABC):
    @abstractmethod
    def window(self, graph: Data, forcing: Forcing) -> Window:
        """The prior over these hours."""

    @abstractmethod
    def extend(
        self, graph: Data, window: Window, posterior: Posterior, targets: Targets, forcing: Forcing, noise: Noise
    ) -> Estimate:
        """Carry the monitors' posterior to `targets`, to which `forcing` and `noise` belong."""

    @abstractmethod
    def memory_hours(self) -> int:
        """How long a reading's influence lasts."""

    @property
    def members(self) -> list[Prior]:
        """The fits whose estimates are averaged: itself, unless it is a `Mixture`."""
        return [self]

    def condition(
        self, graph: Data, window: Window, readings: Tensor, noise: Noise, solver: Solver
    ) -> tuple[Posterior, Diagnostics]:
        """The `window` given `readings` (T, N), and what they say of its errors."""
        posterior = solve(window, readings, graph.pos, noise, solver)
        return posterior, Diagnostics.of(window, posterior, readings)

    def adopt(self, fitted: Data, graph: Data, known: Tensor, readings: Tensor) -> Prior:
        """This prior on another network. `known` (N,) is each station's index in the `fitted` graph, or -1."""
        return self

    def with_levels_from(self, readings: Tensor, log_scale: float) -> Prior:
        """This prior with its stations' levels taken from `readings` (T, N). `log_scale` is a model unit in logs."""
        return self


def at_monitors(window: Window, posterior: Posterior, noise: Noise) -> Estimate:
    """What each monitor would read: the posterior of the fields, with the level and the noise added."""
    samples = posterior.deviations.shape[-1]
    variance = posterior.variance + window.noise_variance
    reading_noise = window.noise_variance.sqrt()[:, None] * noise.normal(READING_STREAM, samples)
    deviations = posterior.deviations.sum(0) + reading_noise
    if window.sensors is not None:
        # A sensor cannot tell its own offset from the lasting level of its place.
        timeless = Noise(noise.seed, noise.hours.new_zeros(1), noise.places)
        variance = variance + window.sensors.level_variance
        deviations += window.sensors.level_variance.sqrt()[:, None] * timeless.normal(TARGET_STREAM, samples)
    return Estimate(window.level, window.level + posterior.mean.sum(0), variance, deviations)
