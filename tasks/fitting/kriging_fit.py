"""Fitting the spectral kriging: its weight beside the prior, and the spectrum that the model keeps."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hazefield.model.linalg.optimise import Progress
from hazefield.model.linalg.threads import one_thread
from hazefield.model.second_stage.spectral_kriging import SpectralKriging, choose_weight
from hazefield.model.second_stage.spectrum_training import has_enough_to_learn, learn_spectrum
from hazefield.tasks.fitting import sizing
from hazefield.tasks.fitting.holdout_runs import Rehearsal
from hazefield.tasks.inference.conditioning import WindowPosterior
from hazefield.tasks.inference.to_tensors import as_tensor
from hazefield.tasks.runtime.progress import OnProgress


def _weight(rehearsal: Rehearsal, progress: Progress) -> float:
    """On the validation readings alone. On any others the prior has learned the answer, and would always win."""
    no_targets = np.empty(0, dtype=int)
    solves = [
        solve
        for weight in (0.0, 1.0)
        for solve in replace(rehearsal, kriging_weight=weight).gaps(rehearsal.validation, no_targets, rehearsal.windows)
    ]
    found = [rows for parts in rehearsal.run(solves, progress) for rows, _ in parts]
    misses = [rows.error * rows.std_concentration for rows in found] or [rehearsal.graph.pos.new_empty(0)]
    by_prior, by_kriging = torch.cat(misses).tensor_split(2)
    return choose_weight(by_prior, by_kriging, len(rehearsal.validation))


def _filled(rehearsal: Rehearsal, hours: slice) -> Tensor:
    """(T, N): the readings in these `hours`, with the prior's estimate in their gaps."""
    nodes = rehearsal.nodes.isel(time=hours)
    posterior = WindowPosterior(rehearsal.prior, rehearsal.graph, nodes, rehearsal.solver, rehearsal.settings.seed)
    return posterior.scene(*posterior.at_nodes(), rehearsal.scaling).filled


def fit_kriging(rehearsal: Rehearsal, progress: OnProgress) -> SpectralKriging | None:
    """The result is None if there is too little to learn from, or if the kriging does not help."""
    position = rehearsal.graph.pos
    seen = as_tensor(rehearsal.nodes.value, position.device).isfinite()
    weight = _weight(rehearsal, partial(progress, "kriging")) if has_enough_to_learn(seen) else 0
    if not weight:
        return None
    solves = [partial(_filled, rehearsal, hours) for hours in rehearsal.windows]
    filled = torch.cat(rehearsal.run(solves, partial(progress, "spectrum")))
    with one_thread(position.device):
        spectrum = learn_spectrum(filled, seen, position)
    return SpectralKriging.of(spectrum, weight, moving_levels=len(seen) >= sizing.LONG_RECORD)
