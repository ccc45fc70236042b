"""The default preset: a level, a fast field and a slow field, learned on patches of the record."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from hazefield.tasks.fitting import sizing
from hazefield.tasks.presets import learned_start
from hazefield.tasks.presets.base import BasePreset, Training

if TYPE_CHECKING:
    from hazefield.model.additive.prior import AdditivePrior
    from hazefield.model.linalg.optimise import Curve
    from hazefield.tasks.preparation.transform import Scaling
    from hazefield.tasks.settings import ModelSettings, Settings

WIND_WIDTH = 8  # hidden units of the network that turns wind into transport
# The arguments that grow once a record is long enough to support them, or a mixture averages out what they overfit.
USUAL_SIZES = {"bias_width": 16, "embedding": 2}
LARGE_SIZES = {"bias_width": 32, "embedding": 6}


class DefaultPreset(BasePreset):
    own_settings = ("fields",)
    # In a city, an hour's wind carries air past the nearest station.
    shortcut_km = 25.0
    tiled = True

    def objection(self, model: ModelSettings) -> str | None:
        if model.order > 2:
            return "model.order is 1 or 2 in the default preset; the paper preset takes any order"
        return None

    def prior_class(self) -> type[AdditivePrior]:
        from hazefield.model.additive.prior import AdditivePrior

        return AdditivePrior

    def prior_arguments(
        self, settings: Settings, scaling: Scaling, hours: int, stations: int, edges: int
    ) -> dict[str, Any]:
        model = settings.model
        is_large = hours >= sizing.LONG_RECORD or sizing.has_more_to_learn(settings, scaling)
        sizes = LARGE_SIZES if is_large else USUAL_SIZES
        has_wind = "u10" in scaling.covariates or "v10" in scaling.covariates
        members = sizing.MEMBERS[settings.effort]
        return {
            "stations": stations,
            "edges": edges,
            "covariates": len(scaling.covariates),
            "fields": ["fast", "slow"] if model.fields == "both" else [model.fields],
            "order": sizing.markov_order(settings, hours, stations, has_wind, bool(scaling.corrections)),
            "wind_width": WIND_WIDTH if has_wind and model.neural_advection else 0,
            "bias_width": sizes["bias_width"] if scaling.covariates and model.covariate_bias else 0,
            "responsive": is_large,
            "embedding": sizes["embedding"],
            "longest_km": model.longest_edge_km,
            **({"makes": len(scaling.corrections)} if scaling.corrections else {}),
            **({"members": members} if members > 1 else {}),
        }

    def learn(self, prior: AdditivePrior, training: Training) -> Curve:
        from hazefield.model.additive.training import learn_on_patches

        settings = training.settings
        is_like_the_taught = settings.model.fields == "both" and training.scaling.step_hours == 1
        return learn_on_patches(
            prior,
            *training.data,
            steps=sizing.fit_steps(settings, len(training.readings), training.scaling),
            networks=learned_start.networks(settings.training.start_without) if is_like_the_taught else [],
            log_scale=training.scaling.std,
            seed=training.seed,
            warm=training.warm,
            progress=training.progress,
        )
