"""The preconditioner: exact solves within groups of stations, on the network and on ever coarser copies of it.

Groups alone leave patterns that are smooth across many groups to converge slowly. Each coarser level has a fifth of
the stations, and interpolates to the level above by a matrix P. A level's precision is PᵀAP, and the levels' solutions
are added: an additive multilevel Schwarz method.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hazefield.model.errors import ConvergenceError
from hazefield.model.linalg.block_banded import GroupSolver
from hazefield.model.linalg.sparse import HourlyMatrix, Pattern
from hazefield.model.linalg.tensors import count_up, to_numpy
from hazefield.model.linalg.threads import one_thread, side_by_side
from hazefield.model.spacetime.field import Field
from hazefield.model.spatial import geometry
from hazefield.model.spatial.kriging import Kriging

GROUP_SIZE = 24  # stations
# Sensors stand close, and have a field more. Both slow CG down, so a larger network of them is worth one exact group.
SMALL_SENSOR_NETWORK = 140
COARSENING = 5  # stations for each one of the next level
PARENTS = 5  # coarse stations from which each station is interpolated
# P is kriging with a long range and almost no nugget, so that it is smooth.
INTERPOLATION_RANGE_KM = 1000.0
INTERPOLATION_NUGGET = 1e-4


def _coarsen(position: Tensor) -> tuple[Tensor, HourlyMatrix]:
    """The positions (M, 3) of a few of the stations, and the (N, M) matrix that interpolates from them."""
    points = to_numpy(position).astype(float)
    clusters = geometry.compact_groups(points, COARSENING)
    # Each cluster is represented by the station nearest to its centre.
    is_station = clusters >= 0
    centres = (points[clusters] * is_station[..., None]).sum(1) / is_station.sum(1, keepdims=True)
    off_centre = np.where(is_station, np.linalg.norm(points[clusters] - centres[:, None], axis=-1), np.inf)
    chosen = clusters[np.arange(len(clusters)), off_centre.argmin(1)]
    coarse = position[torch.as_tensor(chosen, device=position.device)]
    parents = geometry.nearest(points[chosen], PARENTS, points)[0]
    # Each chosen station takes its own value alone, so that no two columns are alike even where stations coincide.
    parents[chosen] = -1
    parents[chosen, 0] = np.arange(len(chosen))
    kriging = Kriging(*position.new_tensor([[INTERPOLATION_RANGE_KM], [INTERPOLATION_NUGGET], [1.0]]))
    layer = kriging.regressions(coarse, position, torch.as_tensor(parents, device=position.device))
    return coarse, layer.predictor(len(coarse))


class _Level(NamedTuple):
    """The precision on some stations, in the terms of `GroupSolver`."""

    position: Tensor
    groups: Tensor
    bands: list[list[HourlyMatrix]]
    observation: HourlyMatrix
    of_sensors: HourlyMatrix | None

    def through(self, interpolation: HourlyMatrix, position: Tensor, groups: Tensor) -> "_Level":
        """PᵀAP, on the coarse stations at `position`."""
        bands = [[band @ interpolation for band in of_field] for of_field in self.bands]
        of_sensors = None if self.of_sensors is None else self.of_sensors @ interpolation
        return _Level(position, groups, bands, self.observation @ interpolation, of_sensors)

    def factorised(self, dtype: torch.dtype, shift: float) -> GroupSolver:
        """Many stations at one spot can make a precision too ill-conditioned to factor in single precision."""
        if dtype != torch.float64:
            with suppress(ConvergenceError):
                return GroupSolver(self.bands, self.observation, self.groups, dtype, shift, self.of_sensors)
        return GroupSolver(self.bands, self.observation, self.groups, torch.float64, shift, self.of_sensors)


class Preconditioner:
    """An approximate inverse of the posterior precision plus `shift` times the identity.

    `weight` (T, N) is one over the noise variance, or 0 where there is no reading. With `is_sensor` (N,), the last
    field is seen by those stations alone. `groups` are those of the finest level, where they are not left to rule.
    """

    def __init__(
        self,
        fields: list[Field],
        weight: Tensor,
        position: Tensor,
        group_size: int | None,
        dtype: torch.dtype,
        is_sensor: Tensor | None = None,
        shift: float = 0.0,
        groups: Tensor | None = None,
    ) -> None:
        station = count_up(len(position), position)
        observation = HourlyMatrix(Pattern(station, station, (len(station), len(station))), weight.sqrt())
        of_sensors = None if is_sensor is None else HourlyMatrix(observation.pattern, observation.values * is_sensor)
        bands = [field.bands() for field in fields]
        exact = geometry.SMALL_NETWORK if is_sensor is None else SMALL_SENSOR_NETWORK

        def grouped(position: Tensor) -> Tensor:
            size = group_size or (exact if len(position) <= exact else GROUP_SIZE)
            members = geometry.compact_groups(to_numpy(position).astype(float), size)
            return torch.as_tensor(members, device=position.device)

        finest = _Level(position, grouped(position) if groups is None else groups, bands, observation, of_sensors)
        self.interpolations: list[HourlyMatrix] = []

        def coarser_levels() -> list[GroupSolver]:
            level, solvers = finest, []
            while len(level.groups) > 1:
                coarse, interpolation = _coarsen(level.position)
                self.interpolations.append(interpolation)
                level = level.through(interpolation, coarse, grouped(coarse))
                solvers.append(level.factorised(dtype, shift))
            return solvers

        with one_thread(position.device) as cores:
            first, rest = side_by_side([lambda: [finest.factorised(dtype, shift)], coarser_levels], min(cores, 2))
        self.levels = first + rest

    @property
    def groups(self) -> GroupSolver:
        """The finest level, whose groups are of the stations themselves."""
        return self.levels[0]

    def __call__(self, rhs: Tensor, level: int = 0) -> Tensor:
        """The sum of the solutions for `rhs` (fields, T, N, C) on this level and on all coarser ones."""
        out = self.levels[level](rhs)
        if level < len(self.interpolations):
            interpolation = self.interpolations[level]
            restricted = interpolation.T(rhs.flatten(0, 1)).unflatten(0, rhs.shape[:2])
            coarse = self(restricted, level + 1)
            out += interpolation(coarse.flatten(0, 1)).view(out.shape)
        return out
