"""A simulated network, with plumes that the wind carries. Nothing here is a measurement."""

from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

CENTRE = 45.0, 10.0  # degrees north and east
KM_PER_DEGREE = 111.2
SPACING_KM = 22.0
PUFF_HOURS = 14
LABEL = "simulated by hazefield; not real measurements"


@dataclass(frozen=True)
class Simulation:
    readings: xr.Dataset  # with outages and faults
    complete: xr.Dataset  # what the monitors would have read without them
    weather: xr.Dataset

    def write(self, folder: Path) -> tuple[Path, Path, Path]:
        """The readings, the stations and the weather, as a user would have them."""
        folder.mkdir(parents=True, exist_ok=True)
        readings, stations, weather = (
            folder / f"simulated-{n}" for n in ("readings.csv", "stations.csv", "weather.nc")
        )
        self.readings.pm25.to_pandas().to_csv(readings, date_format="%Y-%m-%dT%H:%M:%SZ")
        self.readings[["latitude", "longitude"]].to_dataframe().to_csv(stations)
        self.weather.to_netcdf(weather)
        return readings, stations, weather


def remembering(values: np.ndarray, memory: float) -> np.ndarray:
    """Each hour's value plus the share `memory` of the hour before's result. scipy.signal takes a second to import."""
    return np.array(list(accumulate(values, lambda before, value: memory * before + value)))


def drifting(rng: np.random.Generator, persistence: float, hours: int, *shape: int) -> np.ndarray:
    """Smooth series (hours, ...) of about unit variance."""
    series = remembering(remembering(rng.normal(size=(hours + 200, *shape)), persistence), 0.6)
    return series[200:] / series.std()


def _plumes(
    rng: np.random.Generator, place: np.ndarray, sources: np.ndarray, strength: np.ndarray, wind: np.ndarray
) -> np.ndarray:
    """µg/m³ (T, N) at `place` (N, 2 km) from one puff an hour out of each source, of `strength` (T, sources)."""
    travelled = 3.6 * np.cumsum(wind, axis=0)
    total = np.zeros((len(wind), len(place)))
    stations = KDTree(place)
    for hour in range(len(wind)):
        born = np.arange(max(0, hour - PUFF_HOURS), hour + 1)
        age = np.repeat(hour - born, len(sources))
        centre = (sources + (travelled[hour] - travelled[born])[:, None]).reshape(-1, 2)
        width = 11.0 + 0.9 * age
        pairs = KDTree(centre).sparse_distance_matrix(stations, 4 * width.max(), output_type="ndarray")
        peak = strength[born].ravel() * (11.0 / width) ** 2 * np.exp(-age / 12)
        total[hour] = np.bincount(
            pairs["j"], peak[pairs["i"]] * np.exp(-((pairs["v"] / width[pairs["i"]]) ** 2) / 2), len(place)
        )
    return total


def _outages(rng: np.random.Generator, place: np.ndarray, hours: int) -> np.ndarray:
    down = rng.random((hours, len(place))) < 0.02
    for station in rng.integers(len(place), size=hours * len(place) // 150):
        start = rng.integers(hours)
        down[start : start + rng.integers(3, 30), station] = True
    for _ in range(hours // 120):
        start = rng.integers(hours)
        distance = np.linalg.norm(place - rng.choice(place), axis=1)
        down[start : start + 16, np.argsort(distance)[: len(place) // 3]] = True
    return down


def simulate(
    stations: int = 30, hours: int = 168, seed: int = 0, *, wildfire: bool = False, faults: bool = True
) -> Simulation:
    """With `wildfire`, smoke in the last third lifts the worst-hit stations from 5 to 2,000 µg/m³ within a day."""
    rng = np.random.default_rng(seed)
    half_km = SPACING_KM * np.sqrt(stations) / 2
    place = rng.uniform(-half_km, half_km, (stations, 2))
    time = pd.date_range("2024-06-01", periods=hours, freq="h", unit="ns")
    daytime = np.cos((time.hour.to_numpy() - 14) * np.pi / 12)
    heading = rng.uniform(0, 2 * np.pi) + 1.8 * drifting(rng, 0.97, hours)
    wind = (
        4.5 * np.exp(0.25 * drifting(rng, 0.9, hours))[:, None] * np.stack([np.cos(heading), np.sin(heading)], axis=1)
    )
    mixing = 0.35 * daytime + 0.25 * drifting(rng, 0.9, hours)

    sources = rng.uniform(-1.3 * half_km, 1.3 * half_km, (max(2, stations // 4), 2))
    bursts = np.maximum(drifting(rng, 0.5, hours, len(sources)) - 0.2, 0)
    air = 4.5 * np.exp(0.3 * drifting(rng, 0.97, hours)[:, None] + 0.12 * rng.normal(size=stations))
    air = (air + _plumes(rng, place, sources, (6 if wildfire else 35) * bursts, wind)) * np.exp(-0.5 * mixing)[:, None]
    if wildfire:
        since = np.arange(hours) - 2 * hours // 3
        blaze = np.exp(-np.maximum(18 - since, 0) / 3 - np.maximum(since - 50, 0) / 5)
        fires = rng.uniform(-half_km, half_km, (max(3, stations // 8), 2))
        smoke = _plumes(rng, place, fires, blaze[:, None] * np.exp(0.6 * drifting(rng, 0.6, hours, len(fires))), wind)
        smoke = (smoke + 0.1 * smoke.mean(1, keepdims=True)) * np.exp(0.3 * drifting(rng, 0.5, hours, stations))
        air += 2000 * smoke / smoke[(since >= 0) & (since < 24)].max()
    complete = (air * np.exp(0.05 * rng.normal(size=air.shape)) + 0.8 * rng.normal(size=air.shape)).round(1)

    readings = np.where(_outages(rng, place, hours), np.nan, complete)
    if faults and hours >= 48:
        readings[hours // 4 : hours // 4 + 26, rng.integers(stations)] = 17.3
        readings[rng.integers(hours, size=3), rng.integers(stations, size=3)] = -999
        readings[rng.integers(hours, size=2), rng.integers(stations, size=2)] = 640.0

    latitude = CENTRE[0] + place[:, 1] / KM_PER_DEGREE
    longitude = CENTRE[1] + place[:, 0] / (KM_PER_DEGREE * np.cos(np.radians(latitude)))
    coords = {
        "time": time,
        "station": [f"simulated-{number:03d}" for number in range(stations)],
        "latitude": ("station", latitude.round(5)),
        "longitude": ("station", longitude.round(5)),
    }

    def as_readings(values: np.ndarray) -> xr.Dataset:
        return xr.Dataset({"pm25": (("time", "station"), values)}, coords, {"step_hours": 1, "source": LABEL})

    series = {
        "u10": wind[:, 0],
        "v10": wind[:, 1],
        "t2m": 291 + 5 * daytime + drifting(rng, 0.97, hours),
        "blh": 600 * np.exp(mixing),
    }
    weather = xr.Dataset(
        {name: ("time", values.astype("float32")) for name, values in series.items()}, {"time": time}, {"source": LABEL}
    )
    axes = {
        name: np.linspace(values.min() - 1, values.max() + 1, 4)
        for name, values in (("latitude", latitude), ("longitude", longitude))
    }
    return Simulation(
        as_readings(readings), as_readings(complete), weather.expand_dims(axes).transpose("time", ...).copy(deep=True)
    )
