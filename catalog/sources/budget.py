"""Staying inside a service's rate limits."""

import warnings
from collections.abc import Mapping
from pathlib import Path

from hazefield.catalog.errors import HazefieldWarning
from hazefield.catalog.sources.cache import read_json, write_json
from hazefield.catalog.sources.retries import Deadline

MINUTE_SECONDS = 60
HOUR_SECONDS = 3600
DAY_SECONDS = 24 * HOUR_SECONDS
SILENT_SECONDS = 15  # a longer wait would look like a hang

Limits = Mapping[int, float]
"""From a window's length in seconds to the weight of the calls that it may hold."""


class Budget:
    """The time and weight of recent calls, on disk, since each cycle is a new process. The caller holds a lock."""

    def __init__(self, path: Path, service: str) -> None:
        self._path = path
        self._service = service
        # A bare time is a call of weight 1.
        self._calls = [call if isinstance(call, list) else [call, 1] for call in read_json(path, [])]

    def wait_for(self, weight: float, limits: Limits, deadline: Deadline) -> None:
        """Pause until every window has room for this weight, or raise OutOfTime if that is past the deadline."""
        now = deadline.clock()
        self._calls = [call for call in self._calls if now - max(limits) < call[0] <= now]
        free_at = max(self._free_at(window, allowance - weight) for window, allowance in limits.items())
        seconds, cause = free_at - now, f"the rate limit of {self._service}"
        if SILENT_SECONDS < seconds < deadline.remaining:
            warnings.warn(f"Waiting {seconds:.0f} s for {cause}.", HazefieldWarning, stacklevel=2)
        if seconds > 0:
            deadline.pause(seconds, cause)

    def spend(self, weight: float, limits: Limits, deadline: Deadline) -> None:
        self.wait_for(weight, limits, deadline)
        self._calls.append([deadline.clock(), weight])
        write_json(self._path, self._calls)

    def _free_at(self, window: int, room: float) -> float:
        """When the calls in the window will weigh no more than `room`."""
        total = 0.0
        for time, weight in reversed(self._calls):
            total += weight
            if total > room:
                return float(time + window)
        return 0.0
