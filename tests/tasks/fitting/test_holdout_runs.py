import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from hazefield.tasks.fitting.holdout_runs import Rehearsal
from hazefield.tasks.settings import resolve_settings


def turns(hours, stations, effort="normal"):
    values = np.broadcast_to(0.0, (hours, stations))
    nodes = xr.Dataset({"value": (("time", "station"), values), "is_sensor": ("station", np.zeros(stations, bool))})
    return Rehearsal(None, None, nodes, None, None, resolve_settings({"effort": effort})).target_turns


@given(st.integers(1, 9000), st.integers(1, 1500))
def test_each_hour_is_in_one_turn_of_targets(hours, stations):
    found = turns(hours, stations)
    covered = np.concatenate([np.arange(hours)[window] for turn in found for window in turn])
    assert all(found) and sorted(covered) == list(range(hours))


@pytest.mark.parametrize(
    ("hours", "stations", "effort", "count"),
    [
        (360, 200, "normal", 3),
        (200, 200, "best", 2),
        (168, 200, "normal", 1),
        (360, 36, "normal", 1),
        (360, 200, "quick", 1),
    ],
)
def test_a_large_network_with_enough_hours_takes_turns(hours, stations, effort, count):
    assert len(turns(hours, stations, effort)) == count
