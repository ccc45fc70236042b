"""What other pollutants and `--effort best` earn, each beside the same fit without its second stage.

SEEDS="0 1 2" gives the means of those seeds.
"""

import json
import os
import time
from dataclasses import replace

import pandas as pd
import xarray as xr

import hazefield
from benchmarks.support.cases import Case, chosen
from benchmarks.support.learn_start import source_of
from hazefield.model.second_stage.stage import SecondStage

WITH_POLLUTANTS = ("beijing-instruments", "mexico-instruments")
AT_BEST = ("us-northeast", "beijing-outage", "camp-fire", "north-china", "beijing-year")


def _readings(case: Case) -> xr.Dataset:
    files = [case.file(name) for name in ("observations.csv", "pollutants.csv.gz") if case.file(name)]
    return hazefield.read(files, case.file("stations.csv"))


def _figures(case: Case, effort: str, has_weather: bool, seed: int) -> dict:
    start = time.process_time()
    readings = _readings(case)
    training = case.readings("training.csv") if case.file("training.csv") else readings
    weather = case.file("weather.nc") if has_weather else None
    settings = {"training": {"start_without": source_of(case.name)}}
    model = hazefield.fit(training, weather, effort=effort, seed=seed, settings=settings)
    figures = case.score(hazefield.infer(model, readings, weather))
    figures["cpu_seconds"] = time.process_time() - start
    plain = hazefield.infer(replace(model, second_stage=SecondStage()), readings, weather)
    return figures | {"mae_without": case.score(plain)["mae"]}


def run() -> dict:
    seeds = [int(seed) for seed in os.environ.get("SEEDS", "0").split()]
    runs = {case.name: (case, "normal", True) for case in chosen(WITH_POLLUTANTS)}
    runs |= {case.name: (case, "best", True) for case in chosen(AT_BEST)}
    runs |= {f"{case.name} at best": (case, "best", True) for case in chosen(WITH_POLLUTANTS)}
    runs |= {f"{case.name} without weather": (case, "best", False) for case in chosen(("beijing-year",))}
    figures = {}
    for name, arguments in runs.items():
        figures[name] = pd.DataFrame([_figures(*arguments, seed) for seed in seeds]).mean().round(3).to_dict()
        print(name, json.dumps(figures[name]), flush=True)
    return figures
