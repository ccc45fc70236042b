"""Fitting the calibration to residuals on withheld readings, by the pinball loss (Koenker and Bassett, 1978)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor, nn

from hazefield.model.calibration.calibration import Calibration
from hazefield.model.calibration.features import SLOPE_PRIORS
from hazefield.model.linalg.optimise import minimise, warm_cosine
from hazefield.model.linalg.threads import one_thread

LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
SQRT_TWO_PI = 2.5
# Residuals within a gap, and between neighbours, move together: this many count as one independent draw.
RESIDUALS_PER_DRAW, MOST_DRAWS = 12, 3000
ENOUGH_RESIDUALS = 30_000
# Priors of the shape's log slopes: each piece is a little steeper than the last, and the first is near 1.
STEEPENING, STEEPENING_STD, FIRST_PIECE_STD = 0.15, 0.3, 0.2
# Priors of a forecast's intercept and slope. One rehearsed forecast is worth a few draws.
AHEAD_PRIOR_STD, DRAWS_PER_FORECAST = (0.15, 0.1), 4
# One over the normal density at the 90% band's edge, which turns its pinball loss into a log likelihood.
BAND_LOSS_SCALE = 10


@dataclass(frozen=True)
class Residuals:
    """M withheld readings, beside their estimates."""

    features: Tensor  # (M, features + 1)
    error: Tensor  # (M,) the reading less the estimate, in the estimate's standard deviations
    std_in_logs: Tensor  # (M,) one of those standard deviations, in natural logs
    concentration_std: Tensor  # (M,) the same in µg/m³
    block: Tensor  # (M,) int64, which block of a day or two the reading lies in

    def where(self, chosen: Tensor | slice) -> "Residuals":
        return Residuals(*(getattr(self, column.name)[chosen] for column in fields(self)))

    def thinned(self) -> "Residuals":
        """Every k-th residual, so that at most `ENOUGH_RESIDUALS` remain. More would only slow a small fit."""
        return self.where(slice(None, None, math.ceil(len(self.error) / ENOUGH_RESIDUALS)))


def _pinball(above: Tensor, level: Tensor) -> Tensor:
    """The loss of a quantile at `level`, when the reading is this far `above` it."""
    return torch.maximum(level * above, (level - 1) * above)


def quantile_loss(calibration: Calibration, residuals: Residuals, shift: Tensor, spread: Tensor) -> Tensor:
    """(M,): the mean pinball loss over `LEVELS`, each over the normal density there so that the tails count too."""
    level = shift.new_tensor(LEVELS)
    z = torch.special.ndtri(level)
    above = (residuals.error - shift)[:, None] - calibration.departure(
        z, spread[:, None], residuals.std_in_logs[:, None]
    )
    return (_pinball(above, level) / torch.exp(-z.square() / 2)).mean(1) * SQRT_TWO_PI


def descend(
    module: nn.Module, parameters: list[nn.Parameter], loss: Callable[[], Tensor], rate: float, steps: int
) -> None:
    optimiser = torch.optim.Adam(parameters, lr=rate)
    minimise(module, optimiser, loss, None, steps=steps, check_every=steps, patience=1, schedule=warm_cosine(steps))


def _fit_spread(calibration: Calibration, residuals: Residuals) -> None:
    prior_mean, prior_std = residuals.error.new_tensor(list(SLOPE_PRIORS.values())).T
    with torch.no_grad():
        calibration.slopes.copy_(prior_mean)
    draws = min(len(residuals.error) / RESIDUALS_PER_DRAW, MOST_DRAWS)
    residuals = residuals.thinned()

    def loss() -> Tensor:
        shift, spread = calibration(residuals.features)
        # Each residual counts in units of its own spread, so that a few wild hours do not set everyone's bands.
        misfit = (quantile_loss(calibration, residuals, shift, spread) / spread.detach()).mean()
        steepening = calibration.log_pieces.diff(dim=1) - STEEPENING
        penalty = ((calibration.slopes - prior_mean) / prior_std).square().sum()
        penalty = penalty + (steepening / STEEPENING_STD).square().sum()
        penalty = penalty + (calibration.log_pieces[:, 0] / FIRST_PIECE_STD).square().sum()
        return misfit + penalty / (2 * draws)

    descend(calibration, [calibration.slopes, calibration.log_pieces], loss, rate=0.04, steps=120)


def _fit_ahead(calibration: Calibration, ahead: nn.Parameter, residuals: Residuals, forecasts: int) -> None:
    """For the 90% band alone, since the shape of the errors was fitted to gaps."""
    residuals = residuals.thinned()
    level = residuals.error.new_tensor([0.05, 0.95])

    def loss() -> Tensor:
        spread = calibration(residuals.features)[1][:, None]
        edges = calibration.departure(torch.special.ndtri(level), spread, residuals.std_in_logs[:, None])
        above = (residuals.error[:, None] - edges) / spread.detach()
        penalty = (ahead / ahead.new_tensor(AHEAD_PRIOR_STD)).square().sum() / (2 * DRAWS_PER_FORECAST * forecasts)
        return BAND_LOSS_SCALE * _pinball(above, level).mean() + penalty

    descend(calibration, [ahead], loss, rate=0.03, steps=60)


def calibrate(calibration: Calibration, residuals: Residuals, forecasts: int) -> None:
    """`residuals` are of gaps, and of so many rehearsed `forecasts`."""
    is_ahead = residuals.features[:, -1] > 0
    in_gaps = residuals.where(~is_ahead)
    with one_thread(residuals.error.device):
        if len(in_gaps.error):
            _fit_spread(calibration, in_gaps)
        if calibration.ahead is not None and is_ahead.any():
            _fit_ahead(calibration, calibration.ahead, residuals.where(is_ahead), forecasts)
    calibration.zero_grad()
