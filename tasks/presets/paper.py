"""The paper preset: the ST-DGMRF of Lippert et al. (2023), with their transform, training and solver."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from hazefield.tasks.presets.base import BasePreset, Training

if TYPE_CHECKING:
    import xarray as xr

    from hazefield.model.linalg.optimise import Curve
    from hazefield.model.lippert.prior import PaperPrior
    from hazefield.tasks.preparation.transform import Scaling
    from hazefield.tasks.settings import Settings

STEPS = 10_000
LOG_FLOOR = 1.0  # µg/m³


class PaperPreset(BasePreset):
    setting_defaults = {
        "quality": {"keep_plumes": False},
        "training": {"calibrate": False},
        "solver": {"samples": 100, "method": "regularised-cg"},
    }
    own_settings = ("temporal_layer", "temporal_layers", "spatial_layers", "noise_std")
    # The paper takes the weather as it comes, and derives nothing from it.
    covariates = ("u10", "v10", "t2m", "d2m", "sp", "rain", "log_blh")
    # The paper's tiny noise leaves its system too ill-conditioned for single precision.
    double_precision = True

    def floor_and_offset(self, readings: xr.DataArray) -> tuple[float, float]:
        return LOG_FLOOR, 0.0

    def centre_and_spread(self, covariate: xr.DataArray) -> tuple[float, float]:
        """Onto the range from -1 to 1."""
        low, high = float(covariate.min()), float(covariate.max())
        return (low + high) / 2, (high - low) / 2

    def prior_class(self) -> type[PaperPrior]:
        from hazefield.model.lippert.prior import PaperPrior

        return PaperPrior

    def prior_arguments(
        self, settings: Settings, scaling: Scaling, hours: int, stations: int, edges: int
    ) -> dict[str, Any]:
        passed_on = {"temporal_layers", "spatial_layers", "order", "noise_std", "neural_advection", "covariate_bias"}
        return {
            "covariates": len(scaling.covariates),
            "layer": settings.model.temporal_layer,
            **settings.model.model_dump(include=passed_on),
        }

    def learn(self, prior: PaperPrior, training: Training) -> Curve:
        from hazefield.model.lippert.training import learn_by_elbo

        return learn_by_elbo(
            prior,
            *training.data,
            steps=training.settings.training.steps or STEPS,
            seed=training.seed,
            warm=training.warm,
            progress=training.progress,
        )
