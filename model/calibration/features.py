"""The calibration's features: what predicts how wrong an estimate will be.

The prior's spread is constant in time, and the air's is not. These features let the calibration follow it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hazefield.model.calibration.surroundings import Diagnostics, Surroundings
from hazefield.model.linalg.tensors import asinh
from hazefield.model.spacetime.forcing import Forcing
from hazefield.model.spacetime.targets import Estimate

# Typical values, by which features are centred so that the constant alone sets the usual spread.
TYPICAL_STD, TYPICAL_UNEVENNESS, TYPICAL_TREND, TYPICAL_GAP, TYPICAL_LOG_HOURS = 0.4, 0.6, 0.4, 0.7, 2
MOST_UNEVENNESS = 1.2
# An episode is a high estimate (in model units) with large innovations (in their log): where each starts, and its span.
EPISODE_LEVEL, EPISODE_LEVEL_SPAN, EPISODE_LOG_SIZE, EPISODE_LOG_SIZE_SPAN = 0.5, 1.5, -0.3, 0.6


@dataclass(frozen=True)
class Feature:
    compute: Callable[[Surroundings], Tensor]  # gives (T, P)
    # The log of the spread is linear in the features that have this: the mean and standard deviation of the slope.
    slope_prior: tuple[float, float] | None = None
    # A fit does better on the readings that it has seen than on others, most of all in an episode or a regional
    # outage. Such a feature measures that, and is set to zero on the readings that the fit saw.
    only_unseen: bool = False


def _squashed(values: Tensor) -> Tensor:
    """Unchanged near zero, and never beyond ±2."""
    return 2 * (values / 2).tanh()


def _ordinary_size(name: str) -> Callable[[Surroundings], Tensor]:
    return lambda at: at.log_size[name] - at.excess_log_size


def _unevenness(at: Surroundings) -> Tensor:
    return (at.mean_square_contrast.sqrt().log1p() - TYPICAL_UNEVENNESS).clamp(max=MOST_UNEVENNESS)


def _trend(at: Surroundings) -> Tensor:
    return (at.change(-1).abs() + at.change(1).abs()).log1p() - TYPICAL_TREND


def _gap(at: Surroundings) -> Tensor:
    return torch.minimum(at.since, at.until).clamp(min=1).log() / 2 - TYPICAL_GAP


def _episode(at: Surroundings) -> Tensor:
    high = (at.estimate.mean - EPISODE_LEVEL).clamp(0, EPISODE_LEVEL_SPAN)
    volatile = (at.overall_log_size - EPISODE_LOG_SIZE).clamp(0, EPISODE_LOG_SIZE_SPAN)
    return high * volatile


def _outage(at: Surroundings) -> Tensor:
    return (1 - at.nearby_seen) * (1 - at.seen) * (at.lead == 0)


# The order is part of the saved model's format.
FEATURES = {
    "constant": Feature(lambda at: at.zero + 1, (0.0, 0.3)),
    "own_innovations_now": Feature(_ordinary_size("own_now"), (0.3, 0.15)),
    "own_innovations_today": Feature(_ordinary_size("own_today"), (0.2, 0.15)),
    "nearby_innovations_now": Feature(_ordinary_size("nearby_now"), (0.2, 0.15)),
    "nearby_innovations_today": Feature(_ordinary_size("nearby_today"), (0.1, 0.15)),
    "estimate": Feature(lambda at: _squashed(at.estimate.mean), (0.0, 0.1)),
    "log_std": Feature(lambda at: (at.std / TYPICAL_STD).log(), (0.0, 0.15)),
    "unevenness": Feature(_unevenness, (0.2, 0.15)),
    "trend": Feature(_trend, (0.1, 0.15)),
    "gap": Feature(_gap, (0.0, 0.1)),
    "is_target": Feature(lambda at: at.zero + at.is_target, (0.0, 0.1)),
    "excess_innovations": Feature(lambda at: at.excess_log_size, (0.8, 0.15)),
    "unseen": Feature(lambda at: at.zero + 1, (0.07, 0.04), only_unseen=True),
    "unseen_episode": Feature(_episode, (0.3, 0.2), only_unseen=True),
    "unseen_outage": Feature(_outage, (0.08, 0.04), only_unseen=True),
    "change_3_hours_back": Feature(lambda at: at.change(-3)),
    "change_1_hour_back": Feature(lambda at: at.change(-1)),
    "change_1_hour_on": Feature(lambda at: at.change(1)),
    "change_3_hours_on": Feature(lambda at: at.change(3)),
    "change_to_last_reading": Feature(lambda at: at.change(-at.since)),
    "change_to_next_reading": Feature(lambda at: at.change(at.until)),
    "since_last_reading": Feature(lambda at: at.since.log1p() - TYPICAL_LOG_HOURS),
    "until_next_reading": Feature(lambda at: at.until.log1p() - TYPICAL_LOG_HOURS),
    "neighbours_contrast": Feature(lambda at: asinh(at.mean_contrast)),
    "neighbours_seen": Feature(lambda at: at.nearby_seen),
    "level": Feature(lambda at: _squashed(at.estimate.level)),
    "solar_cosine": Feature(lambda at: at.forcing.solar_angle.cos()),
    "solar_sine": Feature(lambda at: at.forcing.solar_angle.sin()),
    "has_weather": Feature(lambda at: at.forcing.has_weather),
    "first_neighbour_contrast": Feature(lambda at: asinh(at.contrast(0))),
    "first_neighbour_seen": Feature(lambda at: at.neighbour_seen(0)),
    "second_neighbour_contrast": Feature(lambda at: asinh(at.contrast(1))),
    "second_neighbour_seen": Feature(lambda at: at.neighbour_seen(1)),
    "third_neighbour_contrast": Feature(lambda at: asinh(at.contrast(2))),
    "third_neighbour_seen": Feature(lambda at: at.neighbour_seen(2)),
    "fourth_neighbour_contrast": Feature(lambda at: asinh(at.contrast(3))),
    "fourth_neighbour_seen": Feature(lambda at: at.neighbour_seen(3)),
}
# By column.
SLOPE_PRIORS = {column: feature.slope_prior for column, feature in enumerate(FEATURES.values()) if feature.slope_prior}
ONLY_UNSEEN = [column for column, feature in enumerate(FEATURES.values()) if feature.only_unseen]
IS_TARGET = list(FEATURES).index("is_target")


def feature_count(covariates: int) -> int:
    return len(FEATURES) + covariates


def features(
    diagnostics: Diagnostics,
    estimate: Estimate,
    forcing: Forcing,
    neighbours: Tensor,
    neighbour_km: Tensor,
    *,
    targets: bool,
) -> Tensor:
    """(T, P, features + 1): those of the table, the covariates, and last a forecast's lead in hours."""
    at = Surroundings(diagnostics, estimate, forcing, neighbours, neighbour_km, targets)
    table = torch.stack([feature.compute(at) for feature in FEATURES.values()], dim=-1)
    return torch.cat([table, forcing.covariates, at.lead[..., None]], dim=-1)
