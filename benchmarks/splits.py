"""Every shared data set, cut into training and test rows."""

import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

import dask_whiten as dw

SPHERE = {"metric": "sphere"}


class Split(NamedTuple):
    data: pd.DataFrame  # the coordinates, the target, and every other column that is used
    coords: tuple[str, str]
    target: str
    held: list[np.ndarray]  # for each fold, which rows are tested
    options: dict[str, Any]


def read(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / name) if name.endswith("csv") else pd.read_parquet(folder / name)


def read_california(folder: Path) -> pd.DataFrame:
    data = read(folder, "california_housing.parquet")
    for total in ("total_rooms", "total_bedrooms"):
        data[total] /= data["households"]
    return data


def read_meuse(folder: Path) -> pd.DataFrame:
    data = read(folder, "meuse.csv").dropna()
    return data.astype(dict.fromkeys(("ffreq", "soil", "lime", "landuse"), "category"))


def random_folds(data: pd.DataFrame) -> Iterator:
    return KFold(5, shuffle=True, random_state=0).split(data)


def _split(data: pd.DataFrame, target: str, how: Any, **options: Any) -> Split:
    """The first two columns are the coordinates."""
    if isinstance(how, np.ndarray):
        held = [how]
    elif how == "fifth":
        held = [np.arange(len(data)) % 5 == 0]
    elif how == "folds":
        held = [np.isin(np.arange(len(data)), test) for _, test in random_folds(data)]
    else:
        data = data[data[how].isin(["train", "test"])]
        held = [(data[how] == "test").to_numpy()]
    data = data.drop(columns=[name for name in data if name.endswith("split")])
    return Split(data, tuple(data.columns[:2]), target, held, options)


def _mirrored(data: pd.DataFrame) -> Split:
    held = (data["split"] == "test").to_numpy().reshape(300, 500)[:, ::-1].ravel()
    known = data["temp"].notna().to_numpy()
    return _split(data[known], "temp", held[known])


def _discs(seed: int) -> Split:
    random, cells = np.random.default_rng(seed), np.indices((344, 403)).reshape(2, -1).T
    held = np.zeros(len(cells), bool)
    for centre, radius in zip(
        random.random((60, 2)) * (344, 403), random.uniform(3, 18, 60), strict=True
    ):
        held |= ((cells - centre) ** 2).sum(axis=1) < radius**2
    return _split(dw.datasets.load_elevation(), "elevation", held)


def splits(folder: Path) -> dict[str, Callable[[], Split]]:
    def file(name: str, target: str, how: str, *unused: str, **options: Any) -> Callable[[], Split]:
        return lambda: _split(read(folder, name).drop(columns=list(unused)), target, how, **options)

    def airs() -> Split:
        data = read(folder, "airs_co2.parquet")
        data["noise"] = data.pop("co2_std") ** 2
        return _split(data, "co2", "fifth", time="day", noise="noise", **SPHERE)

    argo = "argo2016.parquet", "temp100", "fifth", "temp150", "temp200"
    return {
        "Argo": file(*argo, "day", **SPHERE),
        "Argo, with time": file(*argo, time="day", **SPHERE),
        "Non-stationary holes": file("nonstationary_holes.parquet", "z", "split"),
        "Elevation discs": lambda: _discs(0),
        "Lidar strips": file("bcef.parquet", "canopy_height", "split"),
        "KAUST smooth": file("kaust_smooth.parquet", "z", "split"),
        "MODIS, official mask": file("modis_lst.parquet", "temp", "split"),
        "MODIS, mirrored mask": lambda: _mirrored(read(folder, "modis_lst.parquet")),
        "MODIS simulated": file("modis_simulated.parquet", "temp", "split"),
        "MODIS cloud, as 0 or 1": file("modis_cloud.parquet", "cloud", "random_split"),
        "AIRS CO2": airs,
        "California": lambda: _split(
            read_california(folder).dropna(), "median_house_value", "folds"
        ),
        "Meuse": lambda: _split(read_meuse(folder), "zinc", "folds"),
        "PM2.5": file("pm25.csv", "pm25", "folds", **SPHERE),
        "Yelloweye": file("yelloweye.csv", "catch_count", "fifth"),
    }


def _table(path: Path, about: dict[str, Any], how: str) -> Split:
    data, time = pd.read_parquet(path), about["time"]
    used = [*about["coords"], about["target"], *about["features"], *filter(None, [time]), how]
    data = data[list(dict.fromkeys(used))].dropna()
    data = data.astype(dict.fromkeys(about["categorical"], "category"))
    return _split(data, about["target"], how, metric=about["metric"], time=time)


def table_splits(folder: Path) -> dict[str, Callable[[], Split]]:
    """The tables with features, each with a random split and a block split."""
    return {
        f"{name}, {how}": functools.partial(
            _table, folder / f"tables/{name}.parquet", about, f"{how}_split"
        )
        for name, about in json.loads((folder / "tables/tables.json").read_text()).items()
        for how in ("random", "block")
    }


def large_splits(folder: Path) -> dict[str, Callable[[], Split]]:
    """The large tables, with each of their splits."""
    return {
        f"{name}, {how}": functools.partial(
            _table, folder / f"large/{name}.parquet", about, f"{how}_split"
        )
        for name, about in json.loads((folder / "large/tables.json").read_text()).items()
        for how in about["splits"]
    }
