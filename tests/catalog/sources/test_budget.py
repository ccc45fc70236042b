"""Waiting for a service's rate limit."""

import warnings

import pytest
from standins import VirtualTime

from hazefield.catalog.sources.budget import Budget
from hazefield.catalog.sources.retries import Deadline


@pytest.mark.parametrize(("window", "said"), [(60, ["Waiting 60 s for the rate limit of the service."]), (5, [])])
def test_a_long_wait_is_announced(tmp_path, window, said):
    time = VirtualTime()
    budget, deadline = Budget(tmp_path / "calls.json", "the service"), Deadline(600, time, time.sleep)
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        for _ in range(2):
            budget.spend(1, {window: 1}, deadline)
    assert time.pauses == [window] and [str(warning.message) for warning in given] == said
