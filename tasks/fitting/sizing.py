"""The rules by which the fit and the calibration grow with the data and the effort. Each preset sizes its own prior."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hazefield.tasks.preparation.transform import Scaling
    from hazefield.tasks.settings import Settings

# From this many time steps on, there are enough different days for a larger prior.
LONG_RECORD = 2000
WEEK_HOURS = 168
# The default preset's steps at `REFERENCE_HOURS`, the power of the hours by which they grow, and their limits.
REFERENCE_HOURS = 360
STEPS = {"quick": (16, 0.5, 10, 40), "normal": (60, 0.75, 16, 600), "best": (160, 0.5, 100, 600)}
# Calm air is much alike everywhere, and an episode is not. So steps also grow with the spread of the log readings.
USUAL_LOG_STD, CALMEST, WILDEST = 0.45, 0.8, 2.0
MOST_STATIONS_WITHOUT_WIND = 500  # that get the second lag: beyond, the wait and the memory count for more
MEMBERS = {"quick": 1, "normal": 1, "best": 4}  # the fits whose estimates are averaged
MANY_STATION_HOURS = 50_000
# Forecasts are rehearsed once in so many hours, after setting aside a margin for the record's two ends.
FORECAST_SPACING_HOURS, FORECAST_MARGIN_HOURS = 15, 33
MOST_FORECASTS = {"quick": 3, "normal": 80, "best": 80}
MOST_STATION_FORECASTS = {"quick": 500, "normal": 1500, "best": 2500}
# The gap network rehearses on about so many station-hours in all, within these numbers of rounds.
GAP_STATION_HOURS = {"normal": 300_000, "best": 9_000_000}
FEWEST_GAP_ROUNDS, MOST_GAP_ROUNDS = 1, 28
# A short record has few episodes, and further rounds would show the same ones again.
MOST_GAP_ROUNDS_IF_SHORT = {"normal": 6, "best": 12}
# Log readings that spread this far are of heavy smoke, where a Gaussian prior leaves the most to correct.
SMOKY_LOG_STD = 0.8


def markov_order(settings: Settings, hours: int, stations: int, has_wind: bool, has_sensors: bool) -> int:
    """The second lag adds half to the time. An order that the user has set holds.

    A long record repays it. So does one without wind, where nothing else tells that a rise goes on,
    unless sensors' third field has made each step dear already.
    """
    is_set = "order" in settings.model.model_fields_set
    repays = hours >= LONG_RECORD or (not has_wind and not has_sensors and stations <= MOST_STATIONS_WITHOUT_WIND)
    is_worth_it = settings.effort == "best" or (settings.effort == "normal" and repays)
    return settings.model.order if is_set or is_worth_it else 1


def has_more_to_learn(settings: Settings, scaling: Scaling) -> bool:
    """Whether a short record repays a larger prior and a longer fit: with weather, and a mixture to average them."""
    return settings.effort == "best" and bool(scaling.covariates)


def fit_steps(settings: Settings, hours: int, scaling: Scaling) -> int:
    reference, power, fewest, most = STEPS[settings.effort]
    steps = reference * (hours / REFERENCE_HOURS) ** power
    if scaling.corrections:  # sensors' errors have no learned start
        fewest = max(fewest, reference)
    elif settings.effort == "normal":
        steps *= min(max(scaling.std / USUAL_LOG_STD, CALMEST), WILDEST)
    elif has_more_to_learn(settings, scaling) and scaling.std < SMOKY_LOG_STD:  # a long fit learns smoke by heart
        steps *= 2
    return settings.training.steps or min(max(round(steps), fewest), most)


def levels_until(hours: int) -> int | None:
    """From what length a record tells its stations' levels far better than a fit on so many `hours` did."""
    return max(3 * hours, WEEK_HOURS) if hours < WEEK_HOURS else None


def is_small(stations: int) -> bool:
    from hazefield.model.spatial.geometry import SMALL_NETWORK  # the presets import this file, and must stay light

    return stations <= SMALL_NETWORK


def rehearsal_rounds(settings: Settings, hours: int, stations: int) -> int:
    """A small network needs many rounds to see enough gaps, and its exact solves are cheap."""
    if not settings.training.calibrate:
        return 1
    if settings.effort == "quick":
        return 4 if is_small(stations) and hours < LONG_RECORD else 2
    if is_small(stations):
        return 4 if hours >= LONG_RECORD else 10
    return 4 if hours * stations < MANY_STATION_HOURS else 2


def has_kriging(settings: Settings, hours: int, scaling: Scaling) -> bool:
    """Whether to try the spectral kriging. It knows nothing of sensors' errors."""
    is_suited = hours >= WEEK_HOURS and scaling.step_hours == 1 and not scaling.corrections
    return settings.effort == "best" and settings.training.calibrate and is_suited


def gap_rounds(settings: Settings, hours: int, stations: int, scaling: Scaling) -> int:
    """The rehearsals that the gap network learns from, or 0 for no such network."""
    effort = settings.effort
    is_smoky = settings.preset == "default" and scaling.std >= SMOKY_LOG_STD and not scaling.corrections
    repays = is_smoky and not is_small(stations)  # in a few rounds, a small network shows too few gaps
    if not settings.training.calibrate or not (effort == "best" or (effort == "normal" and repays)):
        return 0
    most = MOST_GAP_ROUNDS if hours >= LONG_RECORD else MOST_GAP_ROUNDS_IF_SHORT[effort]
    return min(max(GAP_STATION_HOURS[effort] // (hours * stations), FEWEST_GAP_ROUNDS), most)


def rehearsed_forecasts(settings: Settings, hours: int, stations: int) -> int:
    """A large network gets fewer, since each costs more and tells more."""
    if not settings.training.calibrate:
        return 0
    room = max(hours - FORECAST_MARGIN_HOURS, 0) // FORECAST_SPACING_HOURS
    affordable = max(MOST_STATION_FORECASTS[settings.effort] // stations, 1)
    return min(room, affordable, MOST_FORECASTS[settings.effort])
