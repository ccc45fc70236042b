"""Several fits of one prior. They settle in different places, and the average of their estimates errs less."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor, nn

from hazefield.model.linalg.hashed_noise import Noise
from hazefield.model.spacetime.field import Window
from hazefield.model.spacetime.forcing import Forcing
from hazefield.model.spacetime.posterior import Posterior
from hazefield.model.spacetime.prior import Prior
from hazefield.model.spacetime.targets import Estimate, Targets

if TYPE_CHECKING:
    from torch_geometric.data import Data


class Mixture(Prior):
    """It answers as its first member, which gives the variances and the samples. The others give a mean alone."""

    def __init__(self, members: Sequence[Prior]) -> None:
        super().__init__()
        self._members = list(members)
        self.fits = nn.ModuleList(members)  # registers them, under the saved model's name

    @property
    def members(self) -> list[Prior]:
        return self._members

    def window(self, graph: Data, forcing: Forcing) -> Window:
        return self.members[0].window(graph, forcing)

    def extend(
        self, graph: Data, window: Window, posterior: Posterior, targets: Targets, forcing: Forcing, noise: Noise
    ) -> Estimate:
        return self.members[0].extend(graph, window, posterior, targets, forcing, noise)

    def memory_hours(self) -> int:
        return max(member.memory_hours() for member in self.members)

    def adopt(self, fitted: Data, graph: Data, known: Tensor, readings: Tensor) -> Mixture:
        return Mixture([member.adopt(fitted, graph, known, readings) for member in self.members])

    def with_levels_from(self, readings: Tensor, log_scale: float) -> Mixture:
        return Mixture([member.with_levels_from(readings, log_scale) for member in self.members])
