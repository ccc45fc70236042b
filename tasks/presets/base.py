"""What a preset decides.

The command line and the preparation read the presets before torch or xarray is loaded. So a preset imports its model
inside the methods that need it, and everything else for type checking only.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr
    from torch import Tensor
    from torch_geometric.data import Data

    from hazefield.model.linalg.optimise import Curve
    from hazefield.model.spacetime.forcing import Forcing
    from hazefield.model.spacetime.prior import Prior
    from hazefield.tasks.preparation.transform import Scaling
    from hazefield.tasks.settings import ModelSettings, Settings

SMALLEST_OFFSET = 5.0  # µg/m³


@dataclass(frozen=True)
class Training:
    """What a prior learns from, for T time steps at the graph's N nodes. The tensors are on the graph's device."""

    graph: Data
    forcing: Forcing
    readings: Tensor  # (T, N) in model units, NaN where missing
    validation: Tensor  # (T, N), true at the readings that only decide when to stop
    epoch_hours: Tensor  # (T,) hours since 1970
    scaling: Scaling
    settings: Settings
    seed: int
    warm: bool  # whether the prior comes from an earlier fit
    progress: Callable[[int, int], None]  # called with the steps done and planned

    @property
    def data(self) -> tuple[Data, Forcing, Tensor, Tensor]:
        """The arguments that every model's training takes after the prior."""
        return self.graph, self.forcing, self.readings, self.validation


class BasePreset(ABC):
    # Where the preset departs from the defaults of `Settings`, by section.
    setting_defaults: Mapping[str, Mapping[str, Any]] = {}
    # The model settings that every other preset refuses.
    own_settings: tuple[str, ...] = ()
    # The covariates to derive from the weather, or None for all that there are.
    covariates: tuple[str, ...] | None = None
    # Stations this close are joined in the graph even if the triangulation does not join them.
    shortcut_km = 0.0
    # Whether the posterior is solved in float64, and not in float32.
    double_precision = False
    # Whether a large network may be solved in tiles: the prior is local, and holds on any subset of stations.
    tiled = False

    def objection(self, model: ModelSettings) -> str | None:
        """Why this preset cannot run with these settings, if it cannot."""
        return None

    def floor_and_offset(self, readings: xr.DataArray) -> tuple[float, float]:
        """Of the transform log(max(reading, floor) + offset), in µg/m³. The offset damps the noise of clean air."""
        return 0.0, max(float(readings.median()) / 2, SMALLEST_OFFSET)

    def centre_and_spread(self, covariate: xr.DataArray) -> tuple[float, float]:
        """Of the transform (covariate - centre) / spread."""
        return float(covariate.astype(float).mean()), float(covariate.std())

    def new_prior(self, members: int = 1, **arguments: Any) -> Prior:
        """From `prior_arguments`. With several `members`, it is a mixture of so many."""
        from hazefield.model.spacetime.mixture import Mixture

        priors = [self.prior_class()(**arguments) for _ in range(members)]
        return Mixture(priors) if members > 1 else priors[0]

    @abstractmethod
    def prior_class(self) -> type[Prior]:
        """What builds one prior."""

    @abstractmethod
    def prior_arguments(
        self, settings: Settings, scaling: Scaling, hours: int, stations: int, edges: int
    ) -> dict[str, Any]:
        """The prior, sized for the data. A saved model holds these, so their names are part of its format."""

    @abstractmethod
    def learn(self, prior: Any, training: Training) -> Curve:
        """Fit `prior`, an instance of `prior_class`, in place."""
