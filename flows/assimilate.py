"""The flows behind `hazefield assimilate`, `backfill` and `serve`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from prefect import flow, get_run_logger
from prefect.runtime import deployment, flow_run
from prefect.states import Completed

from hazefield.catalog.errors import HazefieldError, HazefieldWarning
from hazefield.catalog.network_file import load_network
from hazefield.catalog.period import Period, format_time, utc, wall_clock
from hazefield.flows.display import current_progress
from hazefield.flows.prefect_support.artifacts import emit, post_cycle, post_refit
from hazefield.flows.prefect_support.fetch_tasks import fetch_feeds
from hazefield.flows.prefect_support.steps import step
from hazefield.tasks.cycle.assimilation import run_cycle
from hazefield.tasks.cycle.history import Backfilled, run_backfill
from hazefield.tasks.cycle.operation import Operation, cycle_time
from hazefield.tasks.settings import Device

EARLIEST_START = timedelta(minutes=1)  # before a run is due


def _network_name(network_file: str) -> str:
    """A run and its failure need a name even when the file is at fault."""
    with suppress(HazefieldError):
        return load_network(network_file).name
    return Path(network_file).stem


def _present_hour() -> pd.Timestamp:
    """Prefect may start a run a moment early. One that is due on the hour must not repeat the hour before."""
    now = wall_clock()
    due = utc(flow_run.scheduled_start_time)
    return (due if now < due < now + EARLIEST_START else now).floor("h")


def _run_name(*times: str) -> str:
    given = flow_run.parameters
    hours = [format_time(utc(given.get(key) or _present_hour()).floor("h")) for key in times]
    return f"{_network_name(given['network_file'])} {' to '.join(hours)}"


def _show(network_file: str, text: str) -> None:
    """Print in the terminal of `hazefield serve` or of a worker. A command prints its own outcome."""
    if deployment.id:
        prefix = f"{format_time(wall_clock())} {_network_name(network_file)}: "
        print("\n".join(prefix + line for line in text.splitlines()), flush=True)


def _tell(network_file: str, lines: list[str]) -> None:
    """Write to the run's log, and `_show`."""
    get_run_logger().info("\n".join(lines))
    _show(network_file, "\n".join(lines))


@contextmanager
def _operating(network_file: str, device: str, scheduler: str | None, failure: str) -> Iterator[Operation]:
    """Inside this, each warning is given once and reaches the run's log too, and any error emits `failure`."""
    log = get_run_logger()
    show = warnings.showwarning
    given = set()

    def show_and_log(message: Warning | str, category: type[Warning], *place: Any, **named: Any) -> None:
        if str(message) in given:
            return
        given.add(str(message))
        if ours := issubclass(category, HazefieldWarning):
            log.warning("%s", message)
            _show(network_file, f"Warning: {message}")
        if not (ours and deployment.id):
            show(message, category, *place, **named)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_and_log
            progress = current_progress.get()
            means = {"device": device, "scheduler": scheduler, "progress": progress}
            yield Operation.load(network_file, step=step, fetch=partial(fetch_feeds, progress=progress), **means)
    except Exception as error:
        message = str(error) or type(error).__name__
        emit(_network_name(network_file), failure, message)
        _show(network_file, f"Error: {message}")
        raise


@flow(name="hazefield-assimilate", flow_run_name=lambda: _run_name("at"), persist_result=False)
def assimilate(
    network_file: str, at: datetime | None = None, device: Device = "auto", scheduler: str | None = None
) -> Any:
    """Fetch what is new, infer over the window and publish. `at` is the cycle's hour; unless given, the present one."""
    with _operating(network_file, device, scheduler, "cycle.failed") as operation:
        time = _present_hour() if at is None else cycle_time(at)
        if (cycle := run_cycle(operation, time)) is None:
            message = f"The cycle of {format_time(time)} was published already."
            _tell(network_file, [message])
            return Completed(name="Unchanged", message=message)
        operation.step("post-artifacts", post_cycle)(operation.network.name, cycle)
    _tell(network_file, cycle.lines())
    if troubles := [*cycle.degraded, *(f"stale data: {reason}" for reason in cycle.health.stale)]:
        return Completed(name="Degraded" if cycle.degraded else "Stale", message="; ".join(troubles), data=cycle)
    return cycle


@flow(name="hazefield-backfill", flow_run_name=lambda: _run_name("start", "end"), persist_result=False)
def backfill(
    network_file: str, start: datetime, end: datetime, device: Device = "auto", scheduler: str | None = None
) -> Backfilled:
    """Add the final hours from `start` up to `end` to the record."""
    with _operating(network_file, device, scheduler, "backfill.failed") as operation:
        on_refit = partial(post_refit, operation.network.name)
        outcome = run_backfill(operation, Period(start, end), cycle_time(None), on_refit)
    _tell(network_file, outcome.lines())
    return outcome
