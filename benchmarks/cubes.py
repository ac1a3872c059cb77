"""Filling time series of scenes, and bands.

python -m benchmarks.cubes ../shared [series] [others] [bands] [large] [picture] [--cells 1e8]

"series" scores the hidden cells of the two real cubes, beside DINEOF and linear interpolation.
"others" does the same for two complete cubes under drawn clouds. "bands" hides stripes of one MODIS
band, "large" fills a made cube on two workers of 2 GB, and "picture" draws docs/gaps.png.
"""

import argparse
import contextlib
import io
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import dask_whiten as dw
from dask_whiten._io.options import ReadOptions
from dask_whiten._io.rows.opening import open_table

from .cluster import measured, small_workers

BANDS = [f"sur_refl_b0{k}_1" for k in range(1, 8)]


class Case(NamedTuple):
    shown: xr.DataArray  # (time, y, x), without the hidden cells
    truth: np.ndarray
    is_hidden: np.ndarray

    @classmethod
    def of(cls, cube: xr.DataArray, is_hidden: np.ndarray) -> "Case":
        """Hide cells. One that is then seen on no date stays empty, and is not scored."""
        shown = cube.where(~is_hidden)
        is_seen = shown.notnull().any(cube.dims[0]).to_numpy()
        return cls(shown, cube.to_numpy(), is_hidden & cube.notnull().to_numpy() & is_seen)


def real_case(folder: Path, name: str) -> Case:
    cube = xr.load_dataset(folder / f"data/cubes/{name}.nc")
    return Case.of(cube[name.rpartition("_")[2]], cube["hidden"].to_numpy() == 1)


def clouds(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Draw a clouded share from 0 to 80% for each date, in shapes of two sizes."""
    width = np.sqrt(shape[1] * shape[2]) / 12
    wide, fine = (gaussian_filter(random.normal(size=shape), (0, w, w)) for w in (width, width / 3))
    height = wide / wide.std() + 0.35 * fine / fine.std()
    shares = random.uniform(-0.2, 0.8, shape[0]).clip(0)
    return np.array([h > np.quantile(h, 1 - s) for h, s in zip(height, shares, strict=True)])


def by_default(case: Case) -> tuple[np.ndarray, np.ndarray | None]:
    filled = dw.fill_gaps(case.shown, time="time", progress=False).compute()
    return filled[case.shown.name].to_numpy(), filled["std"].to_numpy()


def by_dineof(case: Case) -> tuple[np.ndarray, None]:
    """Run pydineof with its defaults, but for up to 20 modes, among which it chooses."""
    import pydineof

    cube = case.shown.rename(dict(zip(case.shown.dims[1:], "yx", strict=True)))
    # It takes one scene a day, and none that is empty. Times serve only its filter.
    cube = cube.dropna("time", how="all")
    days = (cube["time"] - cube["time"][0]) / np.timedelta64(1, "D")
    steps = np.maximum(np.rint(np.diff(days) / np.median(np.diff(days))), 1).cumsum()
    dated = cube.assign_coords(time=np.datetime64("2000") + np.append(0, steps).astype("m8[D]"))
    is_seen = cube.notnull().any("time")
    offset = float(100 * cube.std() - cube.mean())  # it fits logs, which are then nearly linear
    n_modes = min(20, len(cube) - 7)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        filled = pydineof.run_2D(dated + offset, is_seen, n_modes, n_modes + 6, seed=0) - offset
    filled = filled.assign_coords(time=cube["time"]).reindex(y=cube["y"], x=cube["x"])
    return filled.reindex(time=case.shown["time"]).transpose(*cube.dims).to_numpy(), None


def linear_in_time(case: Case) -> tuple[np.ndarray, None]:
    times = (case.shown["time"] - case.shown["time"][0]).to_numpy().astype(float)
    filled = case.shown.to_numpy().astype(float)
    for series in filled.reshape(len(times), -1).T:
        if (is_known := ~np.isnan(series)).any():
            series[:] = np.interp(times, times[is_known], series[is_known])
    return filled, None


METHODS: dict[str, Callable[[Case], tuple[np.ndarray, np.ndarray | None]]] = {
    "fill_gaps": by_default,
    "DINEOF": by_dineof,
    "Linear in time": linear_in_time,
}


def score(label: str, case: Case) -> None:
    for name, method in METHODS.items():
        start = time.perf_counter()
        mean, std = method(case)
        seconds, error = time.perf_counter() - start, (mean - case.truth)[case.is_hidden]
        covered = "" if std is None else f"{np.mean(abs(error) < 1.96 * std[case.is_hidden]):.1%}"
        rmse = np.sqrt(np.mean(error**2))
        print(f"{label:<24}{name:<16}RMSE {rmse:.4f} {covered:>7} {seconds:6.2f} s", flush=True)


def series(folder: Path) -> None:
    for name in ("slovenia_ndvi", "alboran_sst"):
        score(name, real_case(folder, name))


def others(folder: Path) -> None:
    monthly = xr.load_dataset(folder / "files/bcsd_obs_1999.nc")["tas"]
    hourly = xr.load_dataset(folder / "files/era5.grib", engine="cfgrib", indexpath="")["t2m"]
    for name, cube in (("monthly", monthly), ("hourly", hourly[:72].reset_coords(drop=True))):
        for seed in range(3):
            score(
                f"{name}, draw {seed}",
                Case.of(cube, clouds(cube.shape, np.random.default_rng(seed))),
            )


def modis_scene(folder: Path) -> xr.Dataset:
    """Return the seven bands, cut to the box that holds their values."""
    options = ReadOptions.from_user(read_options={"group": "MODIS_Grid_500m_2D"})
    table = open_table(
        folder / "files/mod09ga.hdf", coords=("x", "y"), numbers=BANDS, options=options
    )
    rows = pd.concat(part.compute().dropna(how="all", subset=BANDS) for part in table.partitions)
    return rows.set_index(["y", "x"]).to_xarray()


def bands(folder: Path) -> None:
    scene = modis_scene(folder)
    inside, rows = scene[BANDS[0]].notnull(), xr.DataArray(np.arange(scene.sizes["y"]), dims="y")
    options = {"coords": ("x", "y"), "mask": inside, "progress": False}
    for band in BANDS:
        is_dead = (rows % 20 >= 10) & (rows % 20 < 16) & scene[band].notnull()
        shown, rest = scene.assign({band: scene[band].where(~is_dead)}), sorted({*BANDS} - {band})
        fills = {
            "by default": dw.fill_gaps(shown, target=BANDS, **options),
            "named": dw.fill_gaps(shown, target=band, features=rest, **options),
            "alone": dw.fill_gaps(shown, target=band, **options),
        }
        errors = {name: (fill[band] - scene[band]).where(is_dead) for name, fill in fills.items()}
        rmse = {name: float(np.sqrt((error**2).mean())) for name, error in errors.items()}
        is_covered = abs(errors["by default"]) < 1.96 * fills["by default"][f"std_{band}"]
        print(
            band,
            *(f"{name} {value:.5f}" for name, value in rmse.items()),
            f"ratio {rmse['by default'] / rmse['named']:.3f}",
            f"covered {float(is_covered.sum() / is_dead.sum()):.1%}",
            sep="  ",
            flush=True,
        )


def made_scene(date: int, side: int) -> np.ndarray:
    """Return (2, side, side): one date as it is, and as it is seen through its clouds."""

    def field(seed: int, width: int) -> np.ndarray:
        step = max(width // 3, 1)
        coarse = np.random.default_rng(seed).normal(size=(side // step + 1,) * 2)
        cells = gaussian_filter(coarse, width / step).repeat(step, 0).repeat(step, 1)
        cells = gaussian_filter(cells[:side, :side], step / 2)
        return cells / cells.std()

    season, random = 2 * np.pi * date / 23, np.random.default_rng(date)
    truth = 3 * np.sin(season) + field(0, 2) + np.cos(season) * field(1, 4) + field(2, 30)
    truth += 0.4 * field(100 + date, 20) + random.normal(0, 0.1, truth.shape)
    height = field(10_000 + date, 60) + 0.3 * field(20_000 + date, 8)
    is_clouded = height > np.quantile(height, np.clip(random.uniform(0.1, 1.1), 0, 1))
    return np.array([truth, np.where(is_clouded, np.nan, truth)], np.float32)


def large(n_cells: int, n_dates: int) -> None:
    side = int(np.ceil(np.sqrt(n_cells / n_dates)))
    axes = {
        "time": 16.0 * np.arange(n_dates),
        "y": 30.0 * np.arange(side),
        "x": 30.0 * np.arange(side),
    }
    with tempfile.TemporaryDirectory() as folder, small_workers() as client:
        scenes = [dask.delayed(made_scene)(date, side) for date in range(n_dates)]
        both = da.stack([da.from_delayed(each, (2, side, side), np.float32) for each in scenes], 1)
        made = xr.Dataset({"truth": (list(axes), both[0]), "seen": (list(axes), both[1])}, axes)
        made.to_zarr(f"{folder}/in.zarr", consolidated=False)
        small = made["seen"][:3, :40, :40].compute()
        client.run(lambda: dw.fill_gaps(small, ("x", "y"), time="time").compute().sizes)  # compiles
        with measured(client, f"{n_dates} dates of {side:,} by {side:,}", n_dates * side**2):
            filled = dw.fill_gaps(f"{folder}/in.zarr", ("x", "y"), target="seen", time="time")
            dw.write_map(filled, f"{folder}/out.zarr")
        made, filled = (
            xr.open_zarr(f"{folder}/{n}.zarr", consolidated=False) for n in ("in", "out")
        )
        is_gap, error = made["seen"].isnull(), filled["seen"] - made["truth"]
        counts = is_gap, error**2, is_gap & (abs(error) < 1.96 * filled["std"]), error.isnull()
        n, squares, n_covered, n_empty = map(float, dask.compute(*(each.sum() for each in counts)))
    print(
        f"{n:,.0f} gaps, RMSE {np.sqrt(squares / n):.3f}, {n_covered / n:.1%} covered,",
        f"{n_empty:.0f} empty",
    )


def picture(folder: Path, path: Path) -> None:
    import matplotlib.pyplot as plt

    case = real_case(folder, "slovenia_ndvi")
    (mean, std), shown = by_default(case), case.shown.to_numpy()
    date = int(np.flatnonzero(case.is_hidden.any(axis=(1, 2)))[7])
    figure, axes = plt.subplot_mosaic("abcd;eeee", figsize=(10, 5), layout="constrained")
    limits = dict(
        zip(("vmin", "vmax"), np.nanquantile(case.truth[date], [0.01, 0.99]), strict=True)
    )
    day = np.datetime_as_string(case.shown["time"][date].to_numpy(), "D")
    scenes = {f"NDVI, {day}": shown, "Filled": mean, "What was hidden": case.truth}
    for key, (title, cells) in zip("abc", scenes.items(), strict=True):
        image = axes[key].imshow(cells[date], cmap="YlGn", **limits)
        axes[key].set(title=title, xticks=[], yticks=[], facecolor="0.75")
    figure.colorbar(image, ax=axes["c"], shrink=0.8)
    figure.colorbar(axes["d"].imshow(std[date], cmap="magma"), ax=axes["d"], shrink=0.8)
    axes["d"].set(title="std", xticks=[], yticks=[])

    row, column = np.unravel_index(case.is_hidden.sum(axis=0).argmax(), shown.shape[1:])
    times, cell = case.shown["time"].to_numpy(), np.s_[:, row, column]
    is_gap, is_hidden = np.isnan(shown[cell]), case.is_hidden[cell]
    axes["a"].plot(column, row, "o", color="C3", fillstyle="none")
    axes["e"].plot(times, shown[cell], "k.", label="Observed")
    bars = times[is_gap], mean[cell][is_gap], 1.96 * std[cell][is_gap]
    axes["e"].errorbar(
        *bars, fmt=".", color="C0", linewidth=0.8, label="Filled, with 95% intervals"
    )
    axes["e"].plot(times[is_hidden], case.truth[cell][is_hidden], "C3x", label="Hidden")
    axes["e"].set(title="The circled cell", ylabel="NDVI")
    axes["e"].legend(ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.12), frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", default=["series", "others", "bands"])
    parser.add_argument("--cells", type=float, default=1e8, help="of the large cube")
    parser.add_argument("--dates", type=int, default=50, help="of the large cube")
    options = parser.parse_args()
    jobs = {
        "series": series,
        "others": others,
        "bands": bands,
        "large": lambda _: large(int(options.cells), options.dates),
        "picture": lambda folder: picture(folder, Path(__file__).parents[1] / "docs/gaps.png"),
    }
    by_default(real_case(options.folder, "alboran_sst"))  # compiles
    for job in options.jobs:
        jobs[job](options.folder)


if __name__ == "__main__":
    main()
