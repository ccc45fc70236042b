"""The gap network's rehearsals: many more than the calibration needs, of gaps at the monitors alone."""

from functools import partial
from itertools import cycle, islice

import numpy as np
import torch
from torch import Tensor

from hazefield.model.linalg.tensors import to_numpy
from hazefield.model.second_stage.clues import Clues, can_be_corrected, gather_clues
from hazefield.model.second_stage.gap_network import GapNetwork
from hazefield.model.second_stage.gap_training import Misses, learn_gaps
from hazefield.model.spacetime.prior import Prior
from hazefield.tasks.fitting.graph import positions_of
from hazefield.tasks.fitting.holdout_masks import withhold
from hazefield.tasks.fitting.holdout_runs import Rehearsal
from hazefield.tasks.inference.conditioning import WindowPosterior
from hazefield.tasks.runtime.progress import OnProgress

HIDDEN_SHARE, LONGEST_GAP_HOURS = 0.18, 96


def _solve(rehearsal: Rehearsal, prior: Prior, hidden: np.ndarray, hours: slice) -> list[Tensor]:
    """The columns of `Clues`, then those of `Misses`, for the `hidden` (T, N) readings in these `hours`."""
    truth = rehearsal.nodes.isel(time=hours)
    given = truth.assign(value=truth.value.where(~hidden[hours]))
    posterior = WindowPosterior(prior, rehearsal.graph, given, rehearsal.solver, rehearsal.settings.seed)
    estimate, features = posterior.at_nodes()
    scene = posterior.scene(estimate, features, rehearsal.scaling)
    at = can_be_corrected(scene) & torch.as_tensor(hidden[hours], device=posterior.device)
    rows = rehearsal.rows(estimate, features, truth, to_numpy(at), np.zeros(at.shape, dtype=bool))
    return [*gather_clues(scene, at), rows.error, rows.std_concentration, rows.block]


def fit_gap_network(rehearsal: Rehearsal, rounds: int, progress: OnProgress) -> GapNetwork | None:
    """From so many `rounds`. The result is None if there is too little to learn from, or the network does not help."""
    nodes, seed = rehearsal.nodes, rehearsal.settings.seed
    monitors = ~nodes.is_sensor.values
    seen = nodes.value.notnull().values[:, monitors]
    rng = np.random.default_rng([seed, 5])
    solves = []
    # The members of a mixture take turns, which costs less than solving them all.
    for prior in islice(cycle(rehearsal.prior.members), rounds if seen.any() else 0):
        hidden = np.zeros(nodes.value.shape, dtype=bool)
        hidden[:, monitors] = withhold(seen, positions_of(nodes)[monitors], HIDDEN_SHARE, rng, LONGEST_GAP_HOURS)
        solve = partial(_solve, rehearsal, prior, hidden)
        solves += [partial(solve, hours) for hours in rehearsal.windows if hidden[hours].any()]
    if not solves:
        return None
    parts = rehearsal.run(solves, partial(progress, "rehearse"))
    own, links, *misses = (torch.cat(column) for column in zip(*parts, strict=True))
    parts.clear()
    return learn_gaps(Clues(own, links), Misses(*misses), seed, partial(progress, "second-stage"))
