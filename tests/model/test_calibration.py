"""The calibration, on simulated residuals."""

import pytest
import torch

from hazefield.model.calibration.calibration import BAND_EDGE, Calibration
from hazefield.model.calibration.features import IS_TARGET, feature_count
from hazefield.model.calibration.few_monitors import allow_for_few_targets
from hazefield.model.calibration.training import Residuals, calibrate

COUNT = 12_000


def residuals(seed):
    """They are half as large again as the prior says."""
    features = torch.zeros(COUNT, feature_count(0) + 1)
    features[:, 0] = 1
    error = 1.5 * torch.randn(COUNT, generator=torch.Generator().manual_seed(seed))
    ones = torch.ones_like(error)
    return Residuals(features, error, 0.1 * ones, ones, torch.arange(COUNT))


def test_the_band_misses_as_often_as_it_says_on_either_side():
    calibration, fresh = Calibration(feature_count(0), linear_from=0.0), residuals(1)
    calibrate(calibration, residuals(0), forecasts=0)
    with torch.no_grad():
        spread = calibration(fresh.features)[1][:, None]
        low, high = calibration.departure(torch.tensor([-BAND_EDGE, BAND_EDGE]), spread, 0.1).T
    misses = [(fresh.error < low).float().mean().item(), (fresh.error > high).float().mean().item()]
    assert misses == pytest.approx([0.05, 0.05], abs=0.01)


@torch.no_grad()
def test_the_corrector_of_a_first_release_model_gives_what_it_gave_then():
    """The expected values are from version 0.1.0. The third row is a forecast."""
    calibration = Calibration(features=42, width=64, forecasts=True)
    for parameter in calibration.parameters():
        parameter.copy_(0.2 * torch.arange(parameter.numel()).view(parameter.shape).cos())
    features = torch.arange(3 * 43.0).view(3, 43).sin()
    features[:, -1] = torch.tensor([0, 0, 5.0])
    shift, spread = calibration(features)
    assert shift.tolist() == pytest.approx([1.1784, 0.3894, 0.0], abs=1e-4)
    assert spread.tolist() == pytest.approx([1.3793, 0.4132, 0.3498], abs=1e-4)


@pytest.mark.parametrize(("targets", "factor"), [(0, 1.0), (4, 1.251), (100, 1.046)])
def test_few_rehearsed_targets_widen_the_band_at_targets_alone(targets, factor):
    calibration = Calibration(feature_count(0))
    allow_for_few_targets(calibration, targets)
    features = torch.zeros(2, feature_count(0) + 1)
    features[1, IS_TARGET] = 1
    assert calibration(features)[1].tolist() == pytest.approx([1.0, factor], abs=1e-3)
