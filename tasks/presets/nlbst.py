"""The nlbst preset: basis functions in space, whose weights follow learned dynamics in time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from hazefield.tasks.presets.base import BasePreset, Training

if TYPE_CHECKING:
    from hazefield.model.linalg.optimise import Curve
    from hazefield.model.nlbst.preset import NlbstPrior
    from hazefield.tasks.preparation.transform import Scaling
    from hazefield.tasks.settings import ModelSettings, Settings

STEPS = 200
# The model has no use for these, so they cannot be changed.
FIXED_SETTINGS = {"order": 1, "neural_advection": False, "covariate_bias": False}


class NlbstPreset(BasePreset):
    setting_defaults = {"model": FIXED_SETTINGS}
    own_settings = ("basis_functions", "dynamics")

    def objection(self, model: ModelSettings) -> str | None:
        for name, fixed in FIXED_SETTINGS.items():
            if getattr(model, name) != fixed:
                return f"model.{name} does not apply to the nlbst preset"
        return None

    def prior_class(self) -> type[NlbstPrior]:
        from hazefield.model.nlbst.preset import NlbstPrior

        return NlbstPrior

    def prior_arguments(
        self, settings: Settings, scaling: Scaling, hours: int, stations: int, edges: int
    ) -> dict[str, Any]:
        sizes = self.prior_class().sized(stations, settings.model.basis_functions)
        return {**sizes, "dynamics": settings.model.dynamics, "step_hours": scaling.step_hours}

    def learn(self, prior: NlbstPrior, training: Training) -> Curve:
        from hazefield.model.nlbst.preset import learn_nlbst

        return learn_nlbst(
            prior,
            *training.data,
            epoch_hours=training.epoch_hours,
            steps=training.settings.training.steps or STEPS,
            seed=training.seed,
            warm=training.warm,
            progress=training.progress,
        )
