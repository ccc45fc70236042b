"""Rehearsals: hide readings, estimate them, and keep the residuals for the calibration."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import torch
import xarray as xr
from scipy.special import ndtri
from torch import Tensor

from hazefield.model.calibration.calibration import Calibration
from hazefield.model.calibration.features import ONLY_UNSEEN
from hazefield.model.calibration.surroundings import REACH_HOURS
from hazefield.model.calibration.training import Residuals
from hazefield.model.linalg.optimise import Progress
from hazefield.model.linalg.tensors import count_up, to_numpy
from hazefield.model.linalg.threads import one_thread, side_by_side
from hazefield.model.second_stage.gap_network import GapNetwork
from hazefield.model.second_stage.pollutants import gather_evidence
from hazefield.model.second_stage.spectral_kriging import toward_fresh_kriging
from hazefield.model.spacetime.posterior import Solver
from hazefield.model.spacetime.prior import Prior
from hazefield.model.spacetime.targets import Estimate
from hazefield.tasks.evaluation.baselines import interpolate
from hazefield.tasks.evaluation.scores import mae, rmse
from hazefield.tasks.fitting import sizing
from hazefield.tasks.fitting.graph import build_graph, nodes_of, positions_of
from hazefield.tasks.fitting.holdout_masks import withhold
from hazefield.tasks.inference.conditioning import WindowPosterior, solver_of
from hazefield.tasks.inference.parts import STATION_HOURS_AT_ONCE
from hazefield.tasks.inference.to_tensors import as_tensor, epoch_hours
from hazefield.tasks.preparation.transform import Scaling
from hazefield.tasks.runtime.progress import OnProgress
from hazefield.tasks.runtime.spans import spans
from hazefield.tasks.settings import Settings

if TYPE_CHECKING:
    from torch_geometric.data import Data

HIDDEN_SHARE = 0.12  # of the readings, in each round after the first
# Of the stations, taken off the graph in every second round. With fewer, the bands away from monitors hang on luck.
TARGET_SHARE = 0.2
MOST_TARGET_TURNS = 3  # other stations are the targets in each of so many parts of the record
TARGET_STRIDE = 3  # only every third hour of theirs counts, so that they do not outweigh the gaps
TARGET_SHARE_AMONG_SENSORS = 0.25  # of the monitors, which are few, and whose absence the sensors make up for
# A long record is solved in windows of about so many station-hours, within these lengths.
WINDOW_STATION_HOURS = 300_000
SHORTEST_WINDOW_HOURS, LONGEST_WINDOW_HOURS = 96, 720
CONTEXT_HOURS = 36  # of readings before a forecast's origin
# Residuals are grouped into blocks of so many time steps, since those close in time are not independent.
BLOCK_STEPS = 48
# Pooled residuals need neither many samples nor a tight solve: in a gap, the mean is within 0.01 standard deviations.
SAMPLES, TOLERANCE, SAMPLE_TOLERANCE = 8, 1.0, 5.0
NOMINAL_COVERAGES = np.linspace(0.1, 0.9, 9).round(1)

Result = TypeVar("Result")


class GapRows(NamedTuple):
    """What the second stage learns from: a row for each of the G readings that were hidden at a node of the graph."""

    row: Tensor  # among the residuals
    hour: Tensor  # in the record
    station: Tensor
    evidence: Tensor  # of the other pollutants; it has no columns if there are none


@dataclass(frozen=True)
class Rehearsed:
    """M hidden readings, of which the first `validation_count` are the validation readings."""

    residuals: Residuals
    mean: Tensor  # (M,) of the estimate, in model units
    std: Tensor  # (M,)
    validation_count: int
    gaps: GapRows | None
    targets: int  # how many stations were taken off the graph, in any round

    def scores(
        self, calibration: Calibration, scaling: Scaling, nodes: xr.Dataset, validation: np.ndarray
    ) -> dict[str, Any]:
        """On the readings that the fit did not see, in µg/m³. The bands were tuned on these among others."""
        if not self.validation_count:
            return {}
        validation = validation & _scored_stations(nodes)
        rows = slice(self.validation_count)
        error = self.residuals.error[rows]
        with torch.no_grad():
            shift, spread = calibration(self.residuals.features[rows])
            half_width = error.new_tensor(ndtri(0.5 + NOMINAL_COVERAGES / 2))
            std_in_logs = self.residuals.std_in_logs[rows, None]
            low, high = (calibration.departure(z, spread[:, None], std_in_logs) for z in (-half_width, half_width))
            inside = (low <= (error - shift)[:, None]) & ((error - shift)[:, None] <= high)
        coverages = inside.double().mean(0).tolist()
        median = scaling.backward(to_numpy(self.mean[rows] + self.std[rows] * shift))
        readings = nodes.pm25_observed.values[validation]
        trained_on = np.where(nodes.value.notnull().values & ~validation, nodes.pm25_observed.values, np.nan)
        interpolated = interpolate(trained_on, positions_of(nodes))
        baselines = {name: mae(values[validation], readings) for name, values in interpolated.items()}
        return {
            "readings": len(error),
            "mae": mae(median, readings),
            "rmse": rmse(median, readings),
            "coverage_90": coverages[-1],
            "baselines": {name: score for name, score in baselines.items() if np.isfinite(score)},
            "calibration": {"nominal": NOMINAL_COVERAGES.tolist(), "observed": coverages},
            "period": np.datetime_as_string(nodes.time.values[[0, -1]], "m", "UTC").tolist(),
        }


def _scored_stations(nodes: xr.Dataset) -> np.ndarray:
    """(N,): the monitors, since the estimate is of what a monitor would read. Sensors serve only if there is none."""
    is_sensor = nodes.is_sensor.values
    return is_sensor if is_sensor.all() else ~is_sensor


class _Rows(NamedTuple):
    """A row for each reading that was hidden from one solve."""

    features: Tensor
    error: Tensor  # the reading less the mean, in standard deviations
    std_concentration: Tensor  # µg/m³ in one standard deviation
    block: Tensor
    mean: Tensor  # in model units
    std: Tensor


_Found = tuple[_Rows, GapRows | None]
_Solve = Callable[[], list[_Found]]


@dataclass(frozen=True)
class Rehearsal:
    """The fitted prior and its record. Masks are (T, N)."""

    prior: Prior
    graph: Data
    nodes: xr.Dataset
    validation: np.ndarray
    scaling: Scaling
    settings: Settings
    gap_network: GapNetwork | None = None
    kriging_weight: float = 0.0
    flattery: float = 1.0  # multiplies the errors in gaps whose readings the prior has learned

    @property
    def windows(self) -> list[slice]:
        hours, stations = self.nodes.value.shape
        return spans(hours, min(LONGEST_WINDOW_HOURS, max(WINDOW_STATION_HOURS // stations, SHORTEST_WINDOW_HOURS)))

    @property
    def target_turns(self) -> list[list[slice]]:
        """The windows of each set of targets. A small network has many rounds instead, and a quick fit no time."""
        hours, stations = self.nodes.value.shape
        turns = min(hours // SHORTEST_WINDOW_HOURS, MOST_TARGET_TURNS)
        has_many_monitors = not sizing.is_small(stations) and not self.nodes.is_sensor.values.any()
        if turns < 2 or not has_many_monitors or self.settings.effort == "quick":
            return [self.windows]
        windows = spans(hours, min(self.windows[0].stop, math.ceil(hours / turns)))
        return [windows[turn::turns] for turn in range(turns)]

    def _blocks(self, data: xr.Dataset) -> Tensor:
        """(T,): the block of each hour."""
        return torch.as_tensor(
            epoch_hours(data) // (BLOCK_STEPS * self.scaling.step_hours), device=self.graph.pos.device
        )

    @property
    def solver(self) -> Solver:
        return replace(
            solver_of(self.settings), samples=SAMPLES, tolerance=TOLERANCE, sample_tolerance=SAMPLE_TOLERANCE
        )

    def rows(
        self, estimate: Estimate, features: Tensor, truth: xr.Dataset, hidden: np.ndarray, unseen: np.ndarray
    ) -> _Rows:
        """Compare an estimate with `truth` where that was `hidden`. `unseen` is 1 where the fit never learned it."""
        device = features.device
        at = torch.as_tensor(hidden, device=device)
        mean = estimate.mean[at]
        std = estimate.variance[at].sqrt()
        features = features[at]
        features[:, ONLY_UNSEEN] *= as_tensor(unseen[hidden, None], device)
        error = (as_tensor(truth.value.values[hidden], device) - mean) / std
        # The standard deviation times the slope of `Scaling.backward` at the mean.
        std_concentration = std * self.scaling.std * (mean * self.scaling.std + self.scaling.mean).exp()
        block = self._blocks(truth)[torch.nonzero(at)[:, 0]]
        return _Rows(features, error, std_concentration, block, mean, std)

    def _at_nodes(self, posterior: WindowPosterior, hidden: np.ndarray, hours: slice, kept: list[int]) -> _Found:
        """`posterior` is of these `hours` at the `kept` nodes."""
        hidden = hidden[hours, kept]
        estimate, features = posterior.at_nodes()
        truth = self.nodes.isel(time=hours, station=kept)
        at = torch.as_tensor(hidden, device=posterior.device)
        hour, node = torch.nonzero(at).T
        scene = posterior.scene(estimate, features, self.scaling)
        if self.gap_network is not None:
            shift = self.gap_network(scene, at, self._blocks(truth))
            estimate = replace(estimate, mean=estimate.mean + shift * scene.std)
        if self.kriging_weight:
            mean = toward_fresh_kriging(estimate.mean, scene, posterior.graph.pos, self.kriging_weight)
            estimate = replace(estimate, mean=mean)
        # The kriging has seen no hidden reading, so its share of an estimate is never flattered.
        is_validation = self.validation[hours, kept]
        rows = self.rows(estimate, features, truth, hidden, np.maximum(is_validation, self.kriging_weight))
        flattery = np.where(is_validation[hidden], 1, self.flattery)
        rows = rows._replace(error=rows.error * as_tensor(flattery, posterior.device))
        evidence = gather_evidence(scene, at) if scene.pollutants else features.new_zeros(len(hour), 0)
        return rows, GapRows(count_up(len(hour), hour), hours.start + hour, node.new_tensor(kept)[node], evidence)

    def gaps(self, hidden: np.ndarray, targets: np.ndarray, windows: list[slice]) -> list[_Solve]:
        """For each window, a solve for the `hidden` readings, and those of the nodes at the indices `targets`."""
        nodes, prior, graph = self.nodes, self.prior, self.graph
        device = graph.pos.device
        seen = nodes.value.notnull().values
        hidden = hidden.copy()
        hidden[:, targets] = seen[:, targets]
        remaining = nodes.assign(value=nodes.value.where(~hidden))
        kept = list(range(graph.num_nodes))
        if len(targets):
            graph = build_graph(remaining, self.settings).to(device)
            prior = prior.adopt(self.graph, graph, graph.column, as_tensor(nodes_of(remaining, graph).value, device))
            kept = graph.column.tolist()

        def solve(hours: slice) -> list[_Found]:
            given = remaining.isel(time=hours, station=kept)
            posterior = WindowPosterior(prior, graph, given, self.solver, self.settings.seed)
            found = [self._at_nodes(posterior, hidden, hours, kept)]
            if len(targets):
                truth = nodes.isel(time=hours, station=targets)
                counts = (np.arange(hours.start, hours.stop) % TARGET_STRIDE == 0) | nodes.is_sensor.values.any()
                unseen = seen[hours, targets] & counts[:, None]
                found.append((self.rows(*posterior.at_targets(truth), truth, unseen, unseen), None))
            return found

        return [partial(solve, hours) for hours in windows if hidden[hours].any()]

    def _forecast(self, origin: int) -> list[_Found]:
        truth = self.nodes.isel(time=slice(max(origin - CONTEXT_HOURS, 0), origin + REACH_HOURS))
        future = (truth.time >= self.nodes.time[origin]).values
        hidden = truth.value.notnull().values & future[:, None]
        past = truth.assign(value=truth.value.where(~hidden))
        posterior = WindowPosterior(self.prior, self.graph, past, self.solver, self.settings.seed)
        rows = self.rows(*posterior.at_nodes(), truth, hidden & _scored_stations(truth), np.zeros_like(hidden))
        return [(rows, None)]

    def forecasts(self, count: int) -> list[_Solve]:
        """From `count` origins spread over the record, a solve that hides and estimates all that follows."""
        has_reading = self.nodes.value.notnull().values.any(1)
        return [
            partial(self._forecast, origin)
            for origin in np.linspace(REACH_HOURS, len(has_reading) - REACH_HOURS, count).astype(int)
            if has_reading[origin - 1] and has_reading[origin : origin + REACH_HOURS].any()
        ]

    def run(self, solves: Sequence[Callable[[], Result]], progress: Progress) -> list[Result]:
        """Whole solves side by side keep the cores busier than the parts of one do. The results keep their order."""
        done = iter(range(1, len(solves) + 1))
        lock = threading.Lock()

        def counted(solve: Callable[[], Result]) -> Result:
            found = solve()
            with lock:
                progress(next(done), len(solves))
            return found

        at_once = max(STATION_HOURS_AT_ONCE // (self.windows[0].stop * self.graph.num_nodes), 1)
        progress(0, len(solves))
        with one_thread(self.graph.pos.device) as cores:
            return side_by_side([partial(counted, solve) for solve in solves], min(cores, at_once))


def _joined(parts: list[_Found], scaling: Scaling, validation_count: int, targets: int) -> Rehearsed:
    rows = _Rows(*(torch.cat(column) for column in zip(*(rows for rows, _ in parts), strict=True)))
    residuals = Residuals(rows.features, rows.error, rows.std * scaling.std, rows.std_concentration, rows.block)
    firsts = accumulate((len(rows.error) for rows, _ in parts), initial=0)
    in_gaps = [gaps._replace(row=first + gaps.row) for first, (_, gaps) in zip(firsts, parts, strict=False) if gaps]
    gaps = GapRows(*(torch.cat(column) for column in zip(*in_gaps, strict=True))) if in_gaps else None
    return Rehearsed(residuals, rows.mean, rows.std, validation_count, gaps, targets)


def rehearse(rehearsal: Rehearsal, rounds: int, forecasts: int, progress: OnProgress) -> Rehearsed | None:
    """The first round hides the validation readings. Later ones hide fresh gaps, and some stations altogether.

    Last come `forecasts`. The result is None if there was nothing to hide.
    """
    nodes = rehearsal.nodes
    scored = _scored_stations(nodes)
    validation = rehearsal.validation & scored
    rng = np.random.default_rng([rehearsal.settings.seed, 2])
    seen = nodes.value.notnull().values & scored
    monitors = np.flatnonzero(scored)
    target_count = (
        round(TARGET_SHARE * len(monitors)) if scored.all() else math.ceil(TARGET_SHARE_AMONG_SENSORS * len(monitors))
    )
    solves: list[_Solve] = []
    all_targets: set[int] = set()
    for index in range(rounds):
        hidden = validation.copy()
        if index:
            hidden[:, scored] = withhold(seen[:, scored], positions_of(nodes)[scored], HIDDEN_SHARE, rng)
        turns, count = (rehearsal.target_turns, target_count) if index % 2 else ([rehearsal.windows], 0)
        for windows, targets in zip(turns, rng.choice(monitors, (len(turns), count), replace=False), strict=True):
            all_targets.update(targets)
            solves += rehearsal.gaps(hidden, targets, windows)
    solves += rehearsal.forecasts(forecasts)
    if not solves:
        return None
    parts = [part for found in rehearsal.run(solves, partial(progress, "calibrate")) for part in found]
    return _joined(parts, rehearsal.scaling, int(validation.sum()), len(all_targets))
