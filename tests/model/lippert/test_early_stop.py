"""The paper preset's early stop."""

import pytest
import torch
from small import dense_posterior, gappy_readings, random_forcing, random_graph, random_prior

from hazefield.model.linalg.optimise import minimise
from hazefield.model.lippert import training

HOURS, STATIONS = 12, 8
GRAPH, FORCING, READINGS = random_graph(STATIONS), random_forcing(HOURS, STATIONS), gappy_readings(HOURS, STATIONS)
VALIDATION = READINGS.isfinite() & (torch.arange(HOURS * STATIONS).view(HOURS, STATIONS) % 5 == 0)


def dense_errors(prior, hours):
    given = READINGS.masked_fill(VALIDATION, torch.nan)[hours]
    mean, _, _ = dense_posterior(prior.window(GRAPH, FORCING.map(lambda values: values[hours])), given)
    return (mean.view(given.shape) - READINGS[hours])[VALIDATION[hours]].abs()


def test_a_fit_is_checked_by_its_exact_posterior():
    prior = random_prior("paper", GRAPH)
    curve = training.learn_by_elbo(prior, GRAPH, FORCING, READINGS, VALIDATION, steps=5, seed=0)
    assert curve.validation == [pytest.approx(float(dense_errors(prior, slice(None)).mean()), rel=1e-3)]


def test_a_long_record_is_checked_in_runs_of_hours(monkeypatch):
    monkeypatch.setattr(training, "CHECK_STATION_HOURS", 1)
    monkeypatch.setattr(training, "SHORTEST_CHECK_HOURS", 7)
    prior = random_prior("paper", GRAPH)
    expected = torch.cat([dense_errors(prior, slice(6)), dense_errors(prior, slice(6, None))]).mean()
    found = training.validation_error(prior, GRAPH, FORCING, READINGS, VALIDATION)
    assert found == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.parametrize(
    ("errors", "stop_on_plateau", "last", "kept"),
    [
        ([1.0, 1.01, 1.02, 1.01, 1.01, 1.01], True, 4, 4),
        ([1.0, 1.01, 1.02, 1.01, 1.01, 1.01], False, 6, 6),
        ([1.0, 1.01, 0.9, 0.92, 1.0, 1.1, 0.5], True, 6, 4),
    ],
)
def test_the_last_check_near_the_lowest_is_kept(errors, stop_on_plateau, last, kept):
    """Each step lowers the weight by 1, so the weight tells which step's state was left."""
    module = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.zeros_(module.weight)
    optimiser = torch.optim.SGD(module.parameters(), lr=1.0)
    options = {"check_every": 1, "patience": 3, "slack": 0.05, "stop_on_plateau": stop_on_plateau}
    curve = minimise(module, optimiser, module.weight.sum, iter(errors).__next__, steps=len(errors), **options)
    assert (curve.step[-1], curve.best_step, -module.weight.item()) == (last, kept, kept)


@pytest.mark.parametrize(("steps", "last", "kept"), [(2, 2, 2), (7, 6, 4)])
def test_a_low_before_the_fit_has_settled_does_not_count(steps, last, kept):
    module = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.zeros_(module.weight)
    optimiser = torch.optim.SGD(module.parameters(), lr=1.0)
    errors = iter([0.1, 1.0, 1.0, 0.9, 1.1, 1.2, 0.5])
    options = {"check_every": 1, "patience": 2, "settled_by": 3}
    curve = minimise(module, optimiser, module.weight.sum, errors.__next__, steps=steps, **options)
    assert (len(curve.validation), curve.best_step, -module.weight.item()) == (last, kept, kept)
