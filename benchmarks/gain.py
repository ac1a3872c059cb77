"""The README's picture: each task's error over that of the plain learner."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

_ROUTES = {
    "Estimator": ("SpatialRegressor(learner)", "#0b5394"),
    "Store": ("Trained on a store with context=True", "#e69138"),
    "Tuned": ("The plain learner, tuned", "#999999"),
}


def _panel(axes: Axes, title: str, table: pd.DataFrame) -> None:
    table = table.sort_values("Estimator")
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    for k, (route, (label, colour)) in enumerate(_ROUTES.items()):
        places = np.arange(len(table)) + 0.29 * (k - 1)
        bars = axes.barh(places, table[route] - 1, 0.29, color=colour, label=label)
        axes.bar_label(bars, fmt="{:+.0%}", padding=2, fontsize=7)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.axhline(len(table) - 1.5, color="gray", linewidth=0.5)
    axes.set_title(title, fontsize=10)
    names = table.index.str.replace("_", " ").str.replace(", ", ",\n")
    axes.set_yticks(range(len(table)), names, fontsize=8)
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.tick_params(axis="x", labelsize=8)
    axes.margins(x=0.2, y=0.02)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)


def draw_gain(small: pd.DataFrame, large: pd.DataFrame, path: Path) -> None:
    """Both have a row for each task, such as "ames, block", and a column for each route."""

    def of_split(split: str) -> pd.DataFrame:
        rows = small[small.index.str.endswith(split)]
        return rows.rename(lambda name: name.removesuffix(f", {split}"))

    panels = {
        "Large tables": large,
        "Small tables, random rows": of_split("random"),
        "Small tables, blocks or stations": of_split("block"),
    }
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    for axes, panel in zip(figure.subplots(1, 3, sharex=True), panels.items(), strict=True):
        _panel(axes, *panel)
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    figure.supxlabel(
        "Change in LightGBM's RMSE, from the same learner with the coordinates", size=11
    )
    figure.savefig(path, dpi=100)
