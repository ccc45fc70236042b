"""Neural advection that cannot blow up."""

import torch
from torch import Tensor, nn

from hazefield.model.linalg.sparse import HourlyMatrix
from hazefield.model.linalg.tensors import asinh
from hazefield.model.spatial.edges import Edges

TYPICAL_WIND = 3.0  # m/s
START_DIFFUSION = (-3.2, -0.8)  # the intercept and the slope of an edge's log weight
SHORTEST_LENGTH = 0.2  # in station spacings, added to every edge's length
MOST_LOG_WEIGHT = 10.0


def _of_rows(network: nn.Sequential, features: Tensor) -> Tensor:
    """The wind's `network` on `features` (3, T, E), in a third of the time of calling it.

    Long rows multiply faster than short ones, and tanh(x) is taken as 2 sigmoid(2x) - 1.
    """
    weight, bias, output = (network.get_parameter(name) for name in ("0.weight", "0.bias", "2.weight"))
    hidden = torch.addmm(2 * bias[:, None], 2 * weight, features.flatten(1)).sigmoid()
    return (2 * output @ hidden - output.sum()).view(features.shape[1:])


class Transport(nn.Module):
    """Each edge gets a positive weight and the station itself 1; rows are scaled to sum to a persistence below 1.

    The log of the weight is linear in the log of the edge's length: learned diffusion. With `width` above 0, it
    gains a term linear in the wind along the edge, and an MLP of that wind, the wind speed and the length.
    """

    def __init__(self, width: int, upwind: float = 1.0) -> None:
        super().__init__()
        self.spacing_km: Tensor
        self.register_buffer("spacing_km", torch.tensor(30.0))
        self.diffusion = nn.Parameter(torch.tensor(START_DIFFUSION))
        self.wind = nn.Sequential(nn.Linear(3, width), nn.Tanh(), nn.Linear(width, 1, bias=False)) if width else None
        if self.wind is not None:
            self.upwind = nn.Parameter(torch.tensor(upwind))
            nn.init.zeros_(self.wind.get_parameter("2.weight"))

    def shares(self, edges: Edges, wind: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
        """What each station takes from itself (T, N) and along each edge (T, E); these sum to one.

        `wind` is (T, N, 2) in m/s, and `correction` (E,) is added to the log weights.
        """
        length = torch.log(edges.length / self.spacing_km + SHORTEST_LENGTH)
        logit = (self.diffusion[0] + self.diffusion[1] * length + correction).expand(len(wind), -1)
        if self.wind is not None:
            at_target = wind.index_select(1, edges.target) / TYPICAL_WIND
            toward_source = at_target[..., 0] * edges.direction[:, 0] + at_target[..., 1] * edges.direction[:, 1]
            inflow = asinh(-toward_source)
            speed = asinh(wind.norm(dim=-1) / TYPICAL_WIND).index_select(1, edges.target)
            features = torch.stack([inflow, speed, length.expand_as(speed)])
            logit = logit + self.upwind * inflow + _of_rows(self.wind, features)
        weight = logit.clamp(max=MOST_LOG_WEIGHT).exp()
        own = 1 / (1 + edges.sum_at_targets(weight))
        return own, weight * own.index_select(1, edges.target)

    def forward(self, edges: Edges, wind: Tensor, correction: Tensor, persistence: Tensor) -> HourlyMatrix:
        own, along = self.shares(edges, wind, correction)
        return edges.matrix(persistence * own, persistence.index_select(-1, edges.target) * along)
