"""All that is learned from rehearsals, once the prior is fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import xarray as xr

from hazefield.model.calibration.calibration import Calibration
from hazefield.model.calibration.features import feature_count
from hazefield.model.calibration.few_monitors import allow_for_few_monitors, allow_for_few_targets
from hazefield.model.calibration.training import calibrate
from hazefield.model.linalg.threads import one_thread
from hazefield.model.second_stage.pollutant_training import learn_pollutants
from hazefield.model.second_stage.pollutants import PollutantStage
from hazefield.model.second_stage.stage import SecondStage
from hazefield.model.spacetime.prior import Prior
from hazefield.tasks.fitting import sizing
from hazefield.tasks.fitting.gap_rehearsals import fit_gap_network
from hazefield.tasks.fitting.holdout_runs import Rehearsal, Rehearsed, rehearse
from hazefield.tasks.fitting.kriging_fit import fit_kriging
from hazefield.tasks.preparation.transform import Scaling
from hazefield.tasks.runtime.progress import OnProgress
from hazefield.tasks.settings import Settings

if TYPE_CHECKING:
    from torch_geometric.data import Data


@dataclass(frozen=True)
class Calibrated:
    calibration: Calibration
    arguments: dict[str, Any]  # that build it
    second_stage: SecondStage
    scores: dict[str, Any]  # on the validation readings


def _learn_pollutants(calibration: Calibration, rehearsed: Rehearsed, nodes: xr.Dataset) -> PollutantStage | None:
    """The calibration knows nothing of the pollutants, so the band holds wherever they are missing."""
    gaps = rehearsed.gaps
    if gaps is None or not gaps.evidence.any():
        return None
    device = gaps.row.device
    pm25 = nodes.pm25_observed.values.astype("float32")
    pm10 = nodes.pm10.values if "pm10" in nodes else np.full_like(pm25, np.nan)
    # A PM10 that has reported while PM2.5 did not has an instrument of its own.
    is_separate = torch.as_tensor((np.isfinite(pm10) & np.isnan(pm25)).any(0), device=device)[gaps.station]
    is_copy = torch.as_tensor(pm10 == pm25, device=device)[gaps.hour, gaps.station]
    residuals = rehearsed.residuals.where(gaps.row)
    # The signals are local, so each station's days count as a block of their own.
    residuals = replace(residuals, block=residuals.block * pm25.shape[1] + gaps.station)
    with one_thread(device):
        return learn_pollutants(calibration, residuals, gaps.evidence, is_separate, is_copy)


def fit_calibration(
    prior: Prior,
    graph: Data,
    nodes: xr.Dataset,
    validation: np.ndarray,
    scaling: Scaling,
    settings: Settings,
    progress: OnProgress,
    is_whole: bool = True,
) -> Calibrated:
    """`validation` (T, N) marks the readings of `nodes` that the prior's first member has not seen.

    The kriging keeps a row for each station, so it needs nodes that are the whole network and not a part.
    """
    hours, stations = nodes.value.shape
    rounds = sizing.rehearsal_rounds(settings, hours, stations)
    forecasts = sizing.rehearsed_forecasts(settings, hours, stations)
    arguments: dict[str, Any] = {"features": feature_count(len(scaling.covariates)), "forecasts": forecasts > 0}
    if settings.training.calibrate:
        arguments["linear_from"] = 0.0
    with torch.device(graph.pos.device):
        calibration = Calibration(**arguments)
    rehearsal = Rehearsal(prior, graph, nodes, validation, scaling, settings)
    second_stage = SecondStage()
    second_stage.gaps = fit_gap_network(rehearsal, sizing.gap_rounds(settings, hours, stations, scaling), progress)
    # Of a mixture, only the first member has readings that it never saw.
    rehearsal = replace(rehearsal, prior=prior.members[0], gap_network=second_stage.gaps)
    if is_whole and sizing.has_kriging(settings, hours, scaling):
        second_stage.kriging, rehearsal = fit_kriging(rehearsal, progress)
    rehearsed = rehearse(rehearsal, rounds, forecasts, progress)
    if rehearsed is None:
        return Calibrated(calibration, arguments, second_stage, {})
    if settings.training.calibrate:
        calibrate(calibration, rehearsed.residuals, forecasts)
        second_stage.pollutants = _learn_pollutants(calibration, rehearsed, nodes)
        if "make" in graph:
            allow_for_few_monitors(calibration, rehearsed.residuals, int((graph.make < 0).sum()))
        elif not sizing.is_small(stations):  # a small one misses its targets so much that its band is wide already
            allow_for_few_targets(calibration, rehearsed.targets)
    return Calibrated(calibration, arguments, second_stage, rehearsed.scores(calibration, scaling, nodes, validation))
