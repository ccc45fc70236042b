"""How low-cost sensors see the air, in model units:

    corrected reading = the air + the shared error + offset + noise

The offset and the noise belong to one sensor. The shared error is a slow field that monitors do not see, so that many
sensors tell the air's pattern and cannot outvote a few monitors on its level.

A make's gain is taken out beforehand, against the monitors (`tasks/preparation/sensor_correction.py`). Left to the
likelihood, it shrinks: sensors are smoother than monitors, and a low gain explains that too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from hazefield.model.additive.kalman import smooth
from hazefield.model.additive.kernel import Kernel
from hazefield.model.additive.station_terms import TermLayout
from hazefield.model.linalg.sparse import HourlyMatrix, Pattern
from hazefield.model.linalg.tensors import count_up
from hazefield.model.spacetime.field import Field, SensorWindow
from hazefield.model.spatial.distances import distances
from hazefield.model.spatial.vecchia import Covariance, regress

if TYPE_CHECKING:
    from torch_geometric.data import Data

START_PERSISTENCE, MOST_PERSISTENCE = 0.9, 0.995
START_STDS = (0.04, 0.03, 0.1)  # of the innovations' nugget, short-range and long-range parts
START_RANGES_KM = (10.0, 300.0)
# Each sensor also wanders by itself, by at least this much an hour in logs, which adds up to about a tenth.
# Sensors alone cannot tell that from the air at their sites. The likelihood takes it for air, which spreads to the map.
LEAST_WANDER = 0.04
# Prior standard deviations of a make's offset, and of the log of its noise over a monitor's.
MAKE_STDS = (0.2, 1.0)
# At a sensor, these station terms describe the instrument and not the air. An embedding would learn which sensors
# err alike, and hand that on to targets.
INSTRUMENT_TERMS = ("offset", "harmonics", "weather", "noise", "embedding")
# Sensors set the network's values by sheer numbers. But monitors differ more among themselves, and answer the hour and
# the weather otherwise. So all monitors, and targets, share a shift in these terms, with a prior this many times as
# wide as one station's.
MONITOR_TERMS, MONITOR_WIDTH = ("harmonics", "weather", "noise", "local_scale"), 2.5


class Instruments(NamedTuple):
    """Of N stations. A monitor has no offset."""

    is_sensor: Tensor  # (N,)
    offset: Tensor  # (T, N)
    noise_variance: Tensor  # (N,)


class SensorErrors(nn.Module):
    """The parameters that sensors share. Stations are told by their `make` (N,): an index, or -1 for a monitor."""

    def __init__(self, makes: int, layout: TermLayout) -> None:
        super().__init__()
        self.layout = layout
        self.monitor_terms = nn.Parameter(torch.zeros(sum(layout.widths.values())))
        self.make_terms = nn.Parameter(torch.zeros(makes, len(MAKE_STDS)))  # in prior standard deviations
        self.raw_persistence = nn.Parameter(torch.tensor(START_PERSISTENCE).logit())
        self.kernel = Kernel(START_STDS, START_PERSISTENCE, has_sensors=True)
        self.least_wander: Tensor
        self.register_buffer("least_wander", torch.tensor(LEAST_WANDER))  # in model units, once a fit has set it
        with torch.no_grad():
            self.kernel.log_range_km.copy_(torch.tensor(START_RANGES_KM).log())

    @property
    def persistence(self) -> Tensor:
        return MOST_PERSISTENCE * self.raw_persistence.sigmoid()

    def _columns(self, *names: str) -> Tensor:
        """A mask (terms,) over the table's columns."""
        chosen = [name in names for name, width in self.layout.widths.items() for _ in range(width)]
        return torch.tensor(chosen, device=self.monitor_terms.device)

    def without_instruments(self, table: Tensor, make: Tensor | None) -> Tensor:
        """`table` (N, terms), with zero for what belongs to a sensor's instrument."""
        return table if make is None else table.masked_fill((make >= 0)[:, None] & self._columns(*INSTRUMENT_TERMS), 0)

    def air_table(self, table: Tensor, make: Tensor | None) -> Tensor:
        """The same with the monitors' shift. At a sensor's place, the air takes it for the instrument's terms."""
        is_shifted = self._columns(*MONITOR_TERMS)
        if make is not None:
            is_shifted = is_shifted & ((make < 0)[:, None] | self._columns(*INSTRUMENT_TERMS))
        return self.without_instruments(table, make) + MONITOR_WIDTH * self.monitor_terms * is_shifted

    @torch.no_grad()
    def pool_monitors(self, table: Tensor, make: Tensor) -> None:
        """Move what the monitors' starting terms have in common from `table` (N, terms) to their shared shift."""
        is_monitor = make < 0
        common = table[is_monitor].sum(0) / (is_monitor.sum() + MONITOR_WIDTH**-2) * self._columns(*MONITOR_TERMS)
        table[is_monitor] -= common
        self.monitor_terms.copy_(common / MONITOR_WIDTH)

    def penalty(self) -> Tensor:
        """The sum of squares in the parameters' Gaussian prior."""
        return self.make_terms.square().sum() + self.monitor_terms.square().sum()

    def _of_make(self, make: Tensor) -> Tensor:
        """(2, N): the offset and the log noise. Monitors have none, nor has a make that the fit did not know."""
        is_fitted = (make >= 0) & (make < len(self.make_terms))
        rows = self.make_terms.index_select(0, make * is_fitted) * is_fitted[:, None]
        return (rows * rows.new_tensor(MAKE_STDS)).T

    def instruments(self, make: Tensor, own_offset: Tensor, own_noise_variance: Tensor) -> Instruments:
        """Add the makes' terms to the stations' own."""
        offset, log_noise = self._of_make(make)
        return Instruments(make >= 0, offset + own_offset, own_noise_variance * (2 * log_noise).exp())

    def covariance(self, position: Tensor) -> Covariance:
        """Of the shared error's innovations. No station has terms of its own in it."""
        hours_in_first = 1 / (1 - self.persistence.square())
        wander = self.least_wander.square() * torch.stack([hours_in_first, torch.ones_like(hours_in_first)])

        def among(index: Tensor) -> Tensor:
            zero = position.new_zeros(index.shape)
            shared = self.kernel(distances(position[index]), zero[..., None], zero, zero)
            return shared + wander[:, None, None, None] * torch.eye(index.shape[-1], device=position.device)

        return among

    def window(self, graph: Data, instruments: Instruments, level_variance: Tensor) -> SensorWindow:
        hours, nodes = instruments.offset.shape
        node = count_up(nodes, graph.pos)
        spatial = regress(self.covariance(graph.pos), node, graph.predecessors).matrix()
        is_later = count_up(hours, graph.pos).clamp(max=1)
        step = HourlyMatrix(Pattern(node, node, (nodes, nodes)), self.persistence.expand(hours - 1, nodes).contiguous())
        zero = torch.zeros_like(instruments.offset)
        field = Field([[step]], [HourlyMatrix(spatial.pattern, spatial.values[is_later])], zero, zero)
        return SensorWindow(
            shared_error=field, level_variance=level_variance * instruments.is_sensor, **instruments._asdict()
        )

    def smooth(
        self,
        readings: Tensor,
        level: Tensor,
        position: Tensor,
        instruments: Instruments,
        air: dict[str, Tensor],
        momentum: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """The log likelihood (B,) of `readings` (T, B × n), and the posterior mean of what each station reads.

        `air` has the air's fields, as the arguments of `kalman.smooth`. The shared error goes before them.
        """
        hours, batch, _, size = air["bias"].shape
        is_sensor = instruments.is_sensor.view(batch, size)
        both_sensors = is_sensor[:, :, None] & is_sensor[:, None]
        initial, innovation = self.covariance(position)(count_up(batch * size, position).view(batch, size))
        step = self.persistence * torch.eye(size, device=position.device)
        zero = level.new_zeros(hours, batch, 1, size)
        expected = level + instruments.offset
        likelihood, signal = smooth(
            readings=(readings - expected).view(hours, batch, size),
            transition=torch.cat([step.expand(hours, batch, 1, size, size), air["transition"]], dim=2),
            bias=torch.cat([zero, air["bias"]], dim=2),
            scale=torch.cat([zero + 1, air["scale"]], dim=2),
            innovation=torch.cat([(innovation * both_sensors)[:, None], air["innovation"]], dim=1),
            initial=torch.cat([(initial * both_sensors)[:, None], air["initial"]], dim=1),
            noise=instruments.noise_variance.view(batch, size),
            momentum=momentum,
        )
        return likelihood, expected + signal.flatten(1)
