"""Fitting a model to prepared data."""

from __future__ import annotations

import copy
import threading
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from hazefield.model.linalg.optimise import Curve
from hazefield.model.linalg.tensors import to_numpy
from hazefield.model.linalg.threads import one_thread, side_by_side
from hazefield.model.spacetime.prior import Prior
from hazefield.tasks.fitting import sizing
from hazefield.tasks.fitting.calibrating import fit_calibration
from hazefield.tasks.fitting.graph import nodes_of, positions_of, prior_on
from hazefield.tasks.fitting.holdout_masks import withhold
from hazefield.tasks.fitting.saved_model import Description, Model
from hazefield.tasks.inference.parts import part_to_rehearse
from hazefield.tasks.inference.to_tensors import as_tensor, epoch_hours, forcing_of
from hazefield.tasks.preparation.forcing import loaded
from hazefield.tasks.preparation.prepare import Prepared
from hazefield.tasks.presets import PRESETS
from hazefield.tasks.presets.base import Training
from hazefield.tasks.runtime.devices import choose_device, computing
from hazefield.tasks.runtime.progress import OnProgress, silent
from hazefield.tasks.settings import Settings

if TYPE_CHECKING:
    from torch_geometric.data import Data

MEMBER_SEED_STRIDE = 1000  # so that mixtures with neighbouring seeds share no member


def _starting_point(
    prepared: Prepared,
    graph: Data,
    settings: Settings,
    start: Model | None,
    prior_arguments: dict[str, Any],
) -> Prior:
    """Built on the CPU, so that a seed means the same start on every device."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(settings.seed)
        if start is None:
            prior = PRESETS[settings.preset].new_prior(**prior_arguments)
        else:
            prior = copy.deepcopy(prior_on(start, prepared.data, graph))
        return prior


def _learn(prior: Prior, training: Training) -> Curve:
    """Fit each member with a seed of its own. Only the first is denied the validation readings, and gives the curve."""
    steps_done = [0] * len(prior.members)
    lock = threading.Lock()

    def count(index: int, done: int, steps: int) -> None:
        with lock:
            steps_done[index] = done
            training.progress(sum(steps_done), steps * len(steps_done))

    def learn(index: int) -> Curve:
        own = replace(training, seed=training.seed + index * MEMBER_SEED_STRIDE, progress=partial(count, index))
        if index:
            own = replace(own, validation=torch.zeros_like(own.validation))
        return PRESETS[training.settings.preset].learn(prior.members[index], own)

    with one_thread(training.readings.device) as cores:
        curves = side_by_side([partial(learn, index) for index in range(len(steps_done))], cores)
    steps = sum(curve.step[-1] for curve in curves)
    training.progress(steps, steps)
    return curves[0]


def fit_model(
    prepared: Prepared,
    graph: Data,
    settings: Settings,
    device: str = "auto",
    progress: OnProgress = silent,
    start: Model | None = None,
) -> Model:
    """Learn the preset's prior, then calibrate its bands on readings that are hidden and estimated.

    A fit may go on from the model `start`, with whose scaling the data must then have been prepared.
    """
    preset = PRESETS[settings.preset]
    torch_device = choose_device(device)
    scaling = prepared.scaling
    nodes = nodes_of(prepared.data, graph)
    nodes = loaded(nodes.isel(time=~nodes.is_forecast.values))
    hours, stations = nodes.value.shape

    prior_arguments = preset.prior_arguments(settings, scaling, hours, stations, graph.num_edges)
    if start is not None:
        # The earlier prior keeps its architecture, on a graph that may have changed.
        sizes = {name: value for name, value in prior_arguments.items() if name in ("stations", "edges")}
        prior_arguments = start.description.prior | sizes
    prior = _starting_point(prepared, graph, settings, start, prior_arguments)
    prior.to(torch_device)
    graph = copy.deepcopy(graph).to(torch_device)

    rng = np.random.default_rng([settings.seed, 1])
    validation = withhold(nodes.value.notnull().values, positions_of(nodes), settings.training.validation_share, rng)
    training = Training(
        graph=graph,
        forcing=forcing_of(nodes, torch_device),
        readings=as_tensor(nodes.value, torch_device),
        validation=torch.as_tensor(validation, device=torch_device),
        epoch_hours=torch.tensor(epoch_hours(nodes), device=torch_device),
        scaling=scaling,
        settings=settings,
        seed=settings.seed,
        warm=start is not None,
        progress=partial(progress, "fit"),
    )
    with computing(settings.solver.threads), torch.enable_grad():
        curve = _learn(prior, training)
        part_prior, part_graph, part = part_to_rehearse(prior, graph, settings)
        calibrated = fit_calibration(
            part_prior,
            part_graph,
            nodes.isel(station=part),
            validation[:, part],
            scaling,
            settings,
            progress,
            is_whole=len(part) == stations,
        )

    first, last = np.datetime_as_string(nodes.time.values[[0, -1]], "m", "UTC")
    description = Description(
        package_version=version("hazefield"),
        settings=settings,
        scaling=scaling,
        prior=prior_arguments,
        calibration=calibrated.arguments,
        second_stage=calibrated.second_stage.arguments,
        stations=nodes.station.values.tolist(),
        latitude=nodes.latitude.values.tolist(),
        longitude=nodes.longitude.values.tolist(),
        period=(first, last),
        training=asdict(curve),
        validation=calibrated.scores,
        make_index=graph.make.tolist() if "make" in graph else [],
        levels_until=sizing.levels_until(hours) if start is None else None,
    )
    prior.zero_grad()
    edge_index = to_numpy(graph.edge_index)
    return Model(
        description, prior.cpu(), calibrated.calibration.cpu(), edge_index, second_stage=calibrated.second_stage.cpu()
    )
