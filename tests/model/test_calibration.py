"""The calibration of a long record, on simulated residuals."""

import pytest
import torch

from hazefield.model.calibration.calibration import BAND_EDGE, Calibration
from hazefield.model.calibration.features import feature_count
from hazefield.model.calibration.training import Residuals, calibrate

DAYS, PER_DAY = 300, 40


def residuals(seed):
    """Each day has features and an error of its own, which a network can learn by heart."""
    generator = torch.Generator().manual_seed(seed)
    day = torch.arange(DAYS).repeat_interleave(PER_DAY)
    features = torch.randn(DAYS, feature_count(0) + 1, generator=generator)[day]
    features[:, :15] = 0
    features[:, 0] = 1
    features[:, -1] = 0
    error = 0.6 * torch.randn(DAYS, generator=generator)[day] + torch.randn(len(day), generator=generator)
    ones = torch.ones_like(error)
    return Residuals(features, error, 0.3 * ones, ones, day)


def misses(calibration, given):
    with torch.no_grad():
        shift, spread = calibration(given.features)
        edges = calibration.departure(torch.tensor([-BAND_EDGE, BAND_EDGE]), spread[:, None], 0.3)
    error = given.error - shift
    return [(error < edges[:, 0]).float().mean().item(), (error > edges[:, 1]).float().mean().item()]


def test_the_band_holds_on_days_that_the_corrector_never_saw():
    torch.manual_seed(0)
    calibration, seen = Calibration(feature_count(0), width=64, linear_from=0.0), residuals(0)
    calibrate(calibration, seen, forecasts=0, seed=0)
    assert misses(calibration, seen.where(seen.block % 5 == 0)) == pytest.approx([0.05, 0.05], abs=0.002)
    assert misses(calibration, residuals(1)) == pytest.approx([0.05, 0.05], abs=0.02)


@pytest.mark.parametrize("linear_from", [0.0, BAND_EDGE])
def test_a_departure_gives_back_its_shape(linear_from):
    calibration = Calibration(feature_count(0), linear_from=linear_from)
    torch.nn.init.normal_(calibration.log_pieces, std=0.3, generator=torch.Generator().manual_seed(0))
    z, spread, log_scale = torch.linspace(-4, 4, 33), torch.tensor(1.7), torch.tensor(0.4)
    departure = calibration.departure(z, spread, log_scale)
    torch.testing.assert_close(calibration.shape_of(departure, spread, log_scale), calibration.shape(z))
