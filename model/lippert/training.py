"""Learns the ST-DGMRF by the evidence lower bound: Lippert et al. (2023), section 3.3.1."""

from __future__ import annotations

import math
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from hazefield.model.linalg.elbo import elbo
from hazefield.model.linalg.optimise import Curve, Progress, minimise
from hazefield.model.linalg.tensors import count_up
from hazefield.model.linalg.threads import one_thread
from hazefield.model.lippert.prior import SHORTEST_KM, PaperPrior
from hazefield.model.lippert.variational import StructuredQ, starting_q
from hazefield.model.spacetime.forcing import Forcing
from hazefield.model.spacetime.posterior import rough_mean
from hazefield.model.spatial.edges import Edges
from hazefield.model.spatial.graph_layer import GraphSpatial, Spectrum
from hazefield.model.spatial.kriging import Kriging

if TYPE_CHECKING:
    from torch_geometric.data import Data

CHECK_EVERY = 250  # steps
PATIENCE = 3  # checks
# An unsettled prior can do well in the short gaps that most validation readings lie in, and badly in outages.
SETTLED_BY = 1000  # steps
# The validation error wanders by a few per cent while the prior still improves in wide outages, so its lowest point
# comes early by chance. The last check within this share of the lowest is kept.
SLACK = 0.05
# A check's solve: its error in posterior standard deviations, its most iterations, and how much it takes at once.
CHECK_TOLERANCE, CHECK_ITERATIONS = 1.0, 300
CHECK_STATION_HOURS, SHORTEST_CHECK_HOURS = 150_000, 96
# About how many hours the kriging of places without monitors is fitted on.
KRIGING_FRAMES = 48


@torch.no_grad()
def _start_scale(prior: PaperPrior, edges: Edges, forcing: Forcing, mean: Tensor, seen: Tensor) -> None:
    """Scale the graph layers so that they whiten `mean` (T, N) where it is `seen`."""
    whitened = prior.field(edges, forcing.covariates).whiten(mean[..., None])[seen]
    log_scale = whitened.square().mean().clamp(min=0.01).log() / 2
    for layer in prior.spatial:
        assert isinstance(layer, GraphSpatial)
        layer.log_alpha.sub_(log_scale / len(prior.spatial))


def negative_elbo(
    prior: PaperPrior, q: StructuredQ, edges: Edges, spectrum: Spectrum, forcing: Forcing, readings: Tensor, z: Tensor
) -> Tensor:
    """Divided by T·N, and estimated from standard normal `z` (T, N, C). q covers the field and its level together."""
    x = q(edges, z)
    observed = torch.nonzero(readings.flatten().isfinite())[:, 0]
    bound = elbo(
        prior.field(edges, forcing.covariates).whiten(x - (prior.background_weight * forcing.background)[..., None]),
        len(readings) * prior.log_det(spectrum),
        q.log_det(spectrum),
        readings.flatten()[observed, None] - x.flatten(0, 1).index_select(0, observed),
        readings.new_tensor(prior.noise_std**2),
    )
    return -bound / readings.numel()


@torch.no_grad()
def validation_error(prior: PaperPrior, graph: Data, forcing: Forcing, readings: Tensor, validation: Tensor) -> float:
    """The mean absolute error of the posterior mean on the `validation` readings, given the others.

    q's own mean is no guide to it: that starts well interpolated, whatever the prior.
    """
    errors = []
    length = max(CHECK_STATION_HOURS // graph.num_nodes, SHORTEST_CHECK_HOURS)
    for hours in count_up(len(readings), readings).tensor_split(math.ceil(len(readings) / length)):
        hidden = validation[hours]
        if hidden.any():
            window = prior.window(graph, forcing.map(itemgetter(hours)))
            given = readings[hours].masked_fill(hidden, torch.nan)
            mean = rough_mean(window, given, graph.pos, CHECK_TOLERANCE, CHECK_ITERATIONS)
            errors.append((mean - readings[hours])[hidden])
    return float(torch.cat(errors).abs().mean())


@one_thread()
def learn_by_elbo(
    prior: PaperPrior,
    graph: Data,
    forcing: Forcing,
    readings: Tensor,
    validation: Tensor,
    *,
    steps: int,
    seed: int,
    learning_rate: float = 0.01,
    samples: int = 10,
    warm: bool = False,
    progress: Progress | None = None,
) -> Curve:
    """Fit to `readings` (T, N) outside the `validation` mask, until the posterior gets no closer to those inside."""
    if graph.num_edges and not warm:
        prior.shortest_km.copy_(graph.edge_length.min().clamp(min=SHORTEST_KM))
    edges = prior.edges(graph)
    spectrum = Spectrum(edges)
    training = readings.masked_fill(validation, torch.nan)
    with torch.device(readings.device):
        q = starting_q(training, prior.noise_std)
    if not warm:
        _start_scale(prior, edges, forcing, q.mean, training.isfinite())
    generator = torch.Generator(readings.device).manual_seed(seed)

    def loss() -> Tensor:
        z = torch.randn(*readings.shape, samples, generator=generator, device=readings.device)
        return negative_elbo(prior, q, edges, spectrum, forcing, training, z)

    both = nn.ModuleList([prior, q])
    curve = minimise(
        both,
        torch.optim.Adam(both.parameters(), lr=learning_rate, foreach=True),
        loss,
        partial(validation_error, prior, graph, forcing, readings, validation) if validation.any() else None,
        steps=steps,
        check_every=CHECK_EVERY,
        patience=PATIENCE,
        slack=SLACK,
        stop_on_plateau=True,
        settled_by=0 if warm else SETTLED_BY,
        progress=progress,
    )
    with torch.no_grad():
        frames = (q.mean - prior.background_weight * forcing.background)[:: -(-len(readings) // KRIGING_FRAMES)]
        prior.kriging = Kriging.fit(graph.pos, graph.predecessors, frames.T[None]).stacked()
    return curve
