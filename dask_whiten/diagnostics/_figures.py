"""The report's figures. Each draws on axes that it is given."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._compute.correlation import matern
from ._evidence import Evidence
from ._maps import (
    class_color,
    class_legend,
    label_axes,
    length_unit,
    map_parameter,
    map_regions,
    map_residual,
    map_target,
    map_tiles,
    outcome_unit,
    scores_of,
    target_unit,
)
from ._verdict import UNEVEN, margins

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLORS = {"before": "#d95f02", "after": "#1f6fb2"}
_FEWEST_PAIRS = 30
_FEWEST_IN_BIN = 10  # rows, for a point in the plot of calibration
VALIDATION = {
    "n": "rows predicted",
    "gap": "median distance to a row",
    "rmse": "RMSE",
    "rmse_exponential": "one exponential",
    "rmse_baseline": "no spatial part",
    "crps": "CRPS",
    "coverage": "95% coverage",
}
_PARAMETERS = {
    "std": ("Standard deviation", "How far the target strays from its trend."),
    "range": ("Range", "The distance at which the correlation has fallen to 0.37."),
    "nugget": ("Nugget", "The variation that not even the nearest row predicts."),
    "smoothness": ("Smoothness", "From 0.5, a rough field, to 2.5, a smooth one."),
    "ratio": ("Anisotropy", "The dashes point along the longest range."),
}


def _correlation(evidence: Evidence, distance: np.ndarray, factor: int = 0) -> np.ndarray:
    """Return the kernel's correlation at some distances. Factor 0 is space, and 1 is time."""
    kernel = evidence.covariance
    t = distance / kernel.distance
    smoothness = kernel.smoothness[factor]
    if smoothness is None:
        return kernel.sill * np.where(t < 1, 1 - 1.5 * t + 0.5 * t**3, 0.0)
    return kernel.sill * matern(t, smoothness)


def _distance_label(evidence: Evidence) -> str:
    matrix = evidence.covariance.embedding.matrix
    stretched = evidence.schema.time is not None or not np.array_equal(matrix, np.eye(len(matrix)))
    label = f"distance ({length_unit(evidence)})"
    return f"{label}, as the kernel scales it" if stretched else label


def _variogram(ax: "Axes", evidence: Evidence) -> None:
    table = evidence.variogram
    table = table[table["n_pairs"] >= min(_FEWEST_PAIRS, table["n_pairs"].max())]
    distance = table["distance"].where(table["distance"] > 0, table["upper"] / 2).to_numpy()
    for name, color in _COLORS.items():
        shown = table[name].where(table[name] > 0)
        ax.plot(distance, shown, "o-", color=color, markersize=4, label=name)
    # Distance alone does not give the correlation of a separable or local kernel, or of noisy rows.
    kernel = evidence.covariance
    if len(kernel.smoothness) == 1 and evidence.schema.noise is None and kernel.field is None:
        model = evidence.deviation[1] ** 2 * (1 - _correlation(evidence, distance))
        ax.plot(distance, model, "--", color="0.3", label="kernel")
    ax.set(xscale="log", yscale="log")  # before may span several powers of ten
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, high / 10), 1.3 * high)
    ax.legend(frameon=False)
    label = f"semivariance ({target_unit(evidence)}, squared)"
    if evidence.outcomes is not None:
        label = "semivariance of the quantile residuals"
        ax.set(yscale="linear", ylim=(0, 1.15 * table[list(_COLORS)].max(axis=None)))
    label_axes(ax, "Variogram", _distance_label(evidence), label)


def _gaps(ax: "Axes", evidence: Evidence) -> None:
    """Plot the whitened residuals' variance against each row's distance to those before it."""
    sizes = evidence.gaps
    name = "gap"
    if sizes is None or not np.median(sizes):  # a given order, or mostly repeated locations
        sizes = evidence.sample.read("variance")
        name = "v"
    groups = evidence.evenness[name]
    middles = [np.median(sizes[groups.member == k]) for k in range(len(groups.ratio))]
    bounds = groups.ratio * abs(np.expm1(np.outer([-2, 2], groups.error)))
    ax.axhspan(1 / UNEVEN, UNEVEN, color="0.87", label="counts as even")
    ax.errorbar(middles, groups.ratio, bounds, fmt="o-", color=_COLORS["after"], markersize=4)
    ax.set(xscale="log", yscale="log")
    is_short = max(middles) < 30 * min(middles)  # powers of ten alone would be too few labels
    ticks = [2.0**k for k in range(-7, 8) if ax.dataLim.y0 / 2 <= 2.0**k <= ax.dataLim.y1 * 2]
    ax.set_yticks(ticks, [f"{tick:.2g}" for tick in ticks])
    ax.set_yticks([], minor=True)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" and is_short else "")
    ax.legend(frameon=False)
    across = _distance_label(evidence) if name == "gap" else "conditional variance, as a share"
    label_axes(ax, "Variance by size of gap", across, "times the mean")


def _validation(ax: "Axes", evidence: Evidence) -> None:
    table: Any = evidence.validation
    for name, color in (("rmse_baseline", "0.5"), ("rmse_exponential", _COLORS["before"])):
        ax.plot(table.index, table[name], "o--", color=color, markersize=4, label=VALIDATION[name])
    ax.plot(table.index, table["rmse"], "o-", color=_COLORS["after"], label="this model")
    ax.set(xscale="log", ylim=(0, None))
    ax.legend(frameon=False)
    label_axes(
        ax, "Block cross-validation", "rows in a hidden block", f"RMSE ({target_unit(evidence)})"
    )


def _moran(ax: "Axes", evidence: Evidence) -> None:
    table = evidence.moran
    margin = margins(evidence)
    places = np.arange(len(table))
    ax.bar(places, 2 * margin, 0.9, -margin, color="0.87", label="counts as none")
    for shift, (name, color) in zip((-0.19, 0.19), _COLORS.items(), strict=True):
        bars = ax.bar(places + shift, table[name], 0.34, color=color, label=name)
        ax.bar_label(bars, fmt="{:z.3f}", padding=2)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_xticks(places, [str(k) for k in table.index])
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.08 * (high - low), high + 0.25 * (high - low))
    ax.legend(frameon=False, ncols=3, loc="upper center", columnspacing=0.8, handlelength=1)
    label_axes(ax, "Moran's I", "nearest neighbours", "")


def _quantiles(ax: "Axes", evidence: Evidence) -> None:
    scores = np.sort(scores_of(evidence, 1))
    normal = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 400)))
    ax.axline((0, 0), slope=1, color="0.3", linestyle="--", linewidth=1)
    ax.plot(normal[shown], scores[shown], ".", color=_COLORS["after"], markersize=4)
    label = "whitened residual, standardised" if evidence.outcomes is None else "quantile residual"
    label_axes(ax, "Normal quantile plot", "normal quantile", label)


def _calibration(ax: "Axes", evidence: Evidence) -> None:
    """Plot what was observed against what was predicted, with two standard errors."""
    assert evidence.outcomes is not None
    table = evidence.outcomes.calibration
    table = table[table["n_rows"] >= min(_FEWEST_IN_BIN, table["n_rows"].max())]
    ax.axline((0, 0), slope=1, color="0.3", linestyle="--", linewidth=1)

    def draw(bins: Any, color: Any) -> None:
        points = bins["predicted"], bins["observed"], 2 * bins["standard_error"]
        ax.errorbar(*points, fmt="o-", color=color, markersize=4, linewidth=1)

    if (classes := evidence.outcomes.response.classes) is None:
        draw(table, _COLORS["after"])
        unit = outcome_unit(evidence) or evidence.target
        label_axes(ax, "Calibration", f"predicted mean ({unit})", "observed mean")
        return
    names = table.index.get_level_values("class")
    shown = {k: label for k, label in enumerate(classes.tolist()) if label in names}
    for k, label in shown.items():
        draw(table[names == label], class_color(k))
    class_legend(ax, shown, loc="upper left", ncols=1 + len(shown) // 8)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    label_axes(ax, "Calibration", "predicted probability", "observed share")


def _ranks(ax: "Axes", evidence: Evidence) -> None:
    """Draw the histogram of where each outcome fell in its predicted distribution."""
    ranks = ndtr(scores_of(evidence, 1))
    n_bins = int(np.clip(len(ranks) // 50, 5, 20))
    by_chance = 2 * np.sqrt((n_bins - 1) / len(ranks))
    ax.axhspan(1 - by_chance, 1 + by_chance, color="0.87", label="two standard errors")
    density, edges = np.histogram(ranks, n_bins, (0, 1), density=True)
    ax.stairs(density, edges, baseline=None, color=_COLORS["after"], linewidth=1.5)
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    ax.legend(frameon=False)
    label_axes(ax, "Ranks of the outcomes", "predicted chance of a lower outcome", "density")


def _kernel(ax: "Axes", evidence: Evidence) -> None:
    kernel = evidence.covariance
    reach = max(1.2 if nu is None else 1.5 + 3.5 * np.sqrt(nu) for nu in kernel.smoothness)
    distance = np.linspace(0, reach * kernel.distance, 200)
    ax.plot(distance, _correlation(evidence, distance), label="space")
    if len(kernel.smoothness) > 1:
        ax.plot(distance, _correlation(evidence, distance, factor=1), label="time")
        ax.legend(frameon=False)
    ax.plot(0, 1, "o", color="0.3")
    ax.set_ylim(-0.03, 1.05)
    title = "Kernel" if kernel.field is None else "Best single exponential"
    label_axes(ax, title, _distance_label(evidence), "correlation")


# Each figure's name, how to draw it, and how to read it.
FIGURES: dict[str, tuple[Callable[["Axes", Evidence], None], str]] = {
    "target": (map_target, "The target as it was given."),
    "before": (
        functools.partial(map_residual, 0),
        "The target less its linear trend in the features. Patches are spatial correlation.",
    ),
    "after": (
        functools.partial(map_residual, 1),
        "The same residual, whitened. It should look like static.",
    ),
    "variogram": (_variogram, "After should be flat, and before should rise with the distance."),
    "moran": (_moran, "How much a residual resembles its neighbours."),
    "calibration": (
        _calibration,
        "Rows are binned by their prediction. They should be on the line.",
    ),
    "ranks": (_ranks, "It should be flat. A U means too sure, a hump too unsure, a slope biased."),
    "regions": (map_regions, "Of the whitened residuals. It should be pale everywhere."),
    "gaps": (_gaps, "Of the whitened residuals, by a row's distance to those before it."),
    "validation": (
        _validation,
        "Blocks of the training rows were hidden, and predicted from the rest.",
    ),
    **{
        name: (functools.partial(map_parameter, name, title), caption)
        for name, (title, caption) in _PARAMETERS.items()
    },
    "quantiles": (_quantiles, "Points off the line mean that normal intervals are approximate."),
    "kernel": (_kernel, "The drop from the dot at distance 0 is the nugget."),
    "tiles": (map_tiles, "How the work was divided. Neighbours are exact across the borders."),
}
_LATENT_CAPTIONS = {
    "target": "The target, divided by any exposure.",
    "before": "Quantile residuals from the features alone. Patches are spatial correlation.",
    "after": "The same, given the rows before each row too. It should look like static.",
    "variogram": "After should be flat at 1, and before should rise with the distance.",
    "regions": "Of the quantile residuals. It should be pale everywhere.",
    "gaps": "Of the quantile residuals, by a row's distance to those before it.",
    "std": "How far the latent field strays from its trend.",
    "quantiles": "Points off the line mean that the family's distribution does not fit.",
    "kernel": "Of the latent field. The drop from the dot at distance 0 is the nugget.",
}


def caption_of(evidence: Evidence, name: str) -> str:
    """Say how to read a figure."""
    caption = FIGURES[name][1]
    return caption if evidence.outcomes is None else _LATENT_CAPTIONS.get(name, caption)


def figures_of(evidence: Evidence) -> list[str]:
    """Name the figures that apply. Only a kernel that changes has maps of its parameters."""
    lacking = set(_PARAMETERS)
    if evidence.local is not None:
        lacking -= set(evidence.local.columns)
    if evidence.validation is None:
        lacking.add("validation")
    if evidence.outcomes is None:
        lacking |= {"calibration", "ranks"}
    return [name for name in FIGURES if name not in lacking]
