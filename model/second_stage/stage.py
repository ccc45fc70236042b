"""The second stage: it moves the estimate in a station's gaps, and its samples with it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from hazefield.model.second_stage.gap_network import GapNetwork
from hazefield.model.second_stage.pollutants import PollutantStage, gather_evidence
from hazefield.model.second_stage.scene import Scene
from hazefield.model.second_stage.spectral_kriging import SpectralKriging
from hazefield.model.spacetime.targets import Estimate


class SecondStage(nn.Module):
    """It has only the parts that earned their place in the fit. With none, it changes nothing."""

    def __init__(
        self, gaps: dict[str, int] | None = None, pollutants: bool = False, kriging: dict[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.kriging = SpectralKriging(**kriging) if kriging else None
        self.gaps = GapNetwork(**gaps) if gaps else None
        self.pollutants = PollutantStage() if pollutants else None

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that build it."""
        parts = {"kriging": self.kriging, "gaps": self.gaps}
        arguments: dict[str, Any] = {name: part.arguments for name, part in parts.items() if part is not None}
        return arguments if self.pollutants is None else arguments | {"pollutants": True}

    def adopt(self, known: Tensor) -> SecondStage:
        """On a network whose nodes have the indices `known` (N,) among the fitted ones, or -1."""
        if self.kriging is None:
            return self
        other = SecondStage()
        other.kriging, other.gaps, other.pollutants = self.kriging.adopt(known), self.gaps, self.pollutants
        return other

    @torch.no_grad()
    def forward(self, estimate: Estimate, scene: Scene) -> Estimate:
        gaps = ~scene.seen
        mean = scene.mean
        if self.gaps is not None:
            mean = mean + self.gaps(scene, gaps) * scene.std
        if self.kriging is not None:
            mean = self.kriging(mean, scene)
        shift = torch.zeros_like(mean)
        factor = torch.ones_like(mean)
        if self.pollutants is not None and scene.pollutants:
            shift[gaps], factor[gaps] = self.pollutants(gather_evidence(scene, gaps))
        return replace(
            estimate,
            mean=mean + shift * scene.std,
            variance=estimate.variance * factor.square(),
            deviations=estimate.deviations * factor[..., None],
        )
