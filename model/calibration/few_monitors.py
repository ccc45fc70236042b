"""Bands away from the monitors, when only a few could be rehearsed."""

import math

import torch

from hazefield.model.calibration.calibration import BAND_EDGE, Calibration
from hazefield.model.calibration.features import IS_TARGET
from hazefield.model.calibration.training import Residuals

PRIOR_MONITORS = 2  # what the prior's own spread is worth, beside the rehearsals'
LEVEL_SHARE = 0.5  # of the variance at a target: the part that the monitors' own errors shift everywhere alike
# The log of the size of a target's errors has this standard deviation among real stations. The band allows for so many
# standard errors of its mean, which leaves one network in ten with a band that is too narrow.
STATIONS_LOG_SPREAD, STANDARD_ERRORS = 0.35, 1.28


@torch.no_grad()
def allow_for_few_targets(calibration: Calibration, targets: int) -> None:
    """Widen the targets' band, since the stations that were rehearsed as `targets` may have been easy ones."""
    if targets:
        calibration.slopes[IS_TARGET] += STANDARD_ERRORS * STATIONS_LOG_SPREAD / math.sqrt(targets)


@torch.no_grad()
def allow_for_few_monitors(calibration: Calibration, residuals: Residuals, monitors: int) -> None:
    """Widen the targets' usual band toward the prior's, by the share that so few `monitors` leave in doubt.

    Sensors were corrected to agree with these very monitors, so rehearsals at them flatter every other place. With one
    monitor, they show nothing of how places differ.
    """
    at_targets = residuals.where(residuals.features[:, IS_TARGET] > 0)
    if not monitors or not len(at_targets.error):
        return
    spread = calibration(at_targets.features)[1][:, None]
    edges = calibration.departure(spread.new_tensor([-BAND_EDGE, BAND_EDGE]), spread, at_targets.std_in_logs[:, None])
    log_rehearsed = (edges.diff() / (2 * BAND_EDGE)).log().mean()
    # A new draw stands √(1 + 1/n) standard deviations from the mean of n others.
    log_prior = math.log1p(1 / monitors) / 2
    doubt = PRIOR_MONITORS / (monitors - 1 + PRIOR_MONITORS)
    log_least = math.log1p(LEVEL_SHARE / monitors) / 2
    calibration.slopes[IS_TARGET] += (doubt * (log_prior - log_rehearsed)).clamp(min=log_least)
