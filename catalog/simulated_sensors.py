"""Simulated low-cost sensors, which misread a known air in known ways. Nothing here is a measurement."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from hazefield.catalog.simulated import LABEL, drifting, remembering

SHARED_ERROR_STD, NOISE_STD = 0.12, 0.05  # in logs
INDOOR_SHARE, INDOOR_MEMORY = 0.25, 0.9  # how much outdoor air gets in, and the share of the room's that stays an hour
SATURATED = 3000.0  # µg/m³


@dataclass(frozen=True)
class SimulatedSensors:
    readings: xr.Dataset  # pm25 and rh, with `is_sensor` and `make`
    offsets: np.ndarray  # (S,) each sensor's own factor, as a log
    faults: dict[str, str]  # by station id

    def write(self, path: Path) -> Path:
        """One row for each reading, with its sensor's position and make."""
        table = self.readings.to_dataframe()[["latitude", "longitude", "make", "pm25", "rh"]]
        table.to_csv(path, date_format="%Y-%m-%dT%H:%M:%SZ")
        return path


def simulate_sensors(
    air: xr.Dataset,
    seed: int = 0,
    *,
    gain: float = 1.6,
    humidity_exponent: float = 0.6,
    offset_std: float = 0.12,
    faults: bool = True,
) -> SimulatedSensors:
    """A sensor at each station of `air`. With `faults`, the first is indoors and the second saturates halfway."""
    rng = np.random.default_rng([seed, 14])
    true = air.pm25.values.clip(0)
    hours, count = true.shape
    night = -np.cos((air.indexes["time"].hour.to_numpy() - 14) * np.pi / 12)
    humidity = (66 + 16 * night + 9 * drifting(rng, 0.95, hours))[:, None] + rng.normal(0, 2, true.shape)
    humidity = humidity.clip(15, 95)
    swelling = 1 + 0.25 * humidity / (100 - humidity)
    offsets = rng.normal(0, offset_std, count)
    errors = offsets + SHARED_ERROR_STD * drifting(rng, 0.9, hours)[:, None] + rng.normal(0, NOISE_STD, true.shape)
    readings = gain * true * (swelling / np.median(swelling)) ** humidity_exponent * np.exp(errors)

    ids = [f"simulated-sensor-{number:03d}" for number in range(count)]
    if faults:
        readings[:, 0] = INDOOR_SHARE * (1 - INDOOR_MEMORY) * remembering(np.nan_to_num(readings[:, 0]), INDOOR_MEMORY)
        readings[hours // 2 :, 1] = rng.normal(SATURATED, 20, hours - hours // 2)
    cells = ("time", "station")
    dataset = xr.Dataset({"pm25": (cells, readings.round(2)), "rh": (cells, humidity.round())}, air.coords)
    dataset = dataset.assign_coords(
        station=ids, is_sensor=("station", [True] * count), make=("station", ["simulated"] * count)
    )
    named_faults = {ids[0]: "indoors", ids[1]: "saturated"} if faults else {}
    return SimulatedSensors(dataset.assign_attrs(step_hours=1, source=LABEL), offsets, named_faults)
