"""Fitting the spectral kriging: its weight beside the prior, and the spectrum that the model keeps."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hazefield.model.linalg.optimise import Progress
from hazefield.model.linalg.tensors import to_numpy
from hazefield.model.linalg.threads import one_thread
from hazefield.model.second_stage.kriging_weight import PairedErrors, choose_weight, excess_flattery
from hazefield.model.second_stage.spectral_kriging import SpectralKriging
from hazefield.model.second_stage.spectrum_training import has_enough_to_learn, learn_spectrum
from hazefield.tasks.fitting import sizing
from hazefield.tasks.fitting.graph import positions_of
from hazefield.tasks.fitting.holdout_masks import withhold
from hazefield.tasks.fitting.holdout_runs import HIDDEN_SHARE, Rehearsal
from hazefield.tasks.inference.conditioning import WindowPosterior
from hazefield.tasks.inference.to_tensors import as_tensor
from hazefield.tasks.runtime.progress import OnProgress


def _errors(rehearsal: Rehearsal, hidden: np.ndarray, progress: Progress) -> PairedErrors:
    no_targets = np.empty(0, dtype=int)
    solves = [
        solve
        for weight in (0.0, 1.0)
        for solve in replace(rehearsal, kriging_weight=weight).gaps(hidden, no_targets, rehearsal.windows)
    ]
    found = [rows for parts in rehearsal.run(solves, progress) for rows, _ in parts]
    errors = [rows.error * rows.std_concentration for rows in found] or [rehearsal.graph.pos.new_empty(0)]
    return PairedErrors(*torch.cat(errors).tensor_split(2))


def _filled(rehearsal: Rehearsal, hours: slice) -> Tensor:
    """(T, N): the readings in these `hours`, with the prior's estimate in their gaps."""
    nodes = rehearsal.nodes.isel(time=hours)
    posterior = WindowPosterior(rehearsal.prior, rehearsal.graph, nodes, rehearsal.solver, rehearsal.settings.seed)
    return posterior.scene(*posterior.at_nodes(), rehearsal.scaling).filled


def fit_kriging(rehearsal: Rehearsal, progress: OnProgress) -> tuple[SpectralKriging | None, Rehearsal]:
    """The kriging, unless there is too little to learn from or it does not help, and the rehearsal with it."""
    position = rehearsal.graph.pos
    seen = as_tensor(rehearsal.nodes.value, position.device).isfinite()
    if not has_enough_to_learn(seen):
        return None, rehearsal
    # On any other readings the prior has learned the answer, and would always win.
    on_validation = _errors(rehearsal, rehearsal.validation, partial(progress, "kriging"))
    weight = choose_weight(on_validation, len(seen))
    if not weight:
        return None, rehearsal

    rng = np.random.default_rng([rehearsal.settings.seed, 6])
    hidden = withhold(to_numpy(seen), positions_of(rehearsal.nodes), HIDDEN_SHARE, rng) & ~rehearsal.validation
    on_learned = _errors(rehearsal, hidden, partial(progress, "flattery"))
    flattery = excess_flattery(on_validation, on_learned, weight)

    solves = [partial(_filled, rehearsal, hours) for hours in rehearsal.windows]
    filled = torch.cat(rehearsal.run(solves, partial(progress, "spectrum")))
    with one_thread(position.device):
        spectrum = learn_spectrum(filled, seen, position)
    kriging = SpectralKriging.of(spectrum, weight, moving_levels=len(seen) >= sizing.LONG_RECORD)
    return kriging, replace(rehearsal, kriging_weight=weight, flattery=flattery)
