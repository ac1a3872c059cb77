"""The report's figures. Each draws on axes that it is given."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from .._compute.correlation import matern
from .._engine.tile.embedding import to_degrees
from ._evidence import Evidence
from ._verdict import margins

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLORS = {"before": "#d95f02", "after": "#1f6fb2"}
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # column names may hold $ or _
_FEWEST_PAIRS = 30


def _label(ax: "Axes", title: str, x: str, y: str) -> None:
    ax.set_title(title, **_LITERAL)
    ax.set_xlabel(x, **_LITERAL)
    ax.set_ylabel(y, **_LITERAL)


def _scatter(ax: "Axes", evidence: Evidence, title: str, values: np.ndarray, **style: Any) -> Any:
    """Map the sample on its first two axes. With one coordinate, plot the values along it."""
    schema, coords = evidence.schema, evidence.sample.read("coords")
    names = [str(name) for name in (*schema.coords, schema.time) if name is not None]
    x, y = coords[:, 0], coords[:, 1] if coords.shape[1] > 1 else values
    if schema.sphere:
        x, y = to_degrees(coords[:, :3]).T
        if np.ptp(x % 360) < np.ptp(x) / 1.1:  # keep a region on the date line in one piece
            x = x % 360
    if len(schema.coords) > 1 and np.ptp(x) / 5 < np.ptp(y) < np.ptp(x) * 5:
        ax.set_aspect("equal")
    _label(ax, title, names[0], names[1] if names[1:] else "")
    ax.locator_params(nbins=5)
    size = np.clip(60_000 / len(x), 1.5, 36)
    return ax.scatter(x, y, size, values, linewidths=0, rasterized=True, **style)


def _color_bar(ax: "Axes", dots: Any, label: str) -> None:
    wide = ax.get_aspect() == 1 and ax.dataLim.width > 1.4 * ax.dataLim.height
    ax.figure.colorbar(dots, ax=ax, shrink=0.8, label=label, location="bottom" if wide else "right")


def _target(ax: "Axes", evidence: Evidence) -> None:
    values = evidence.sample.read("target")
    low, high = np.quantile(values, [0.005, 0.995])
    dots = _scatter(ax, evidence, evidence.target, values, cmap="viridis", vmin=low, vmax=high)
    _color_bar(ax, dots, "")


def _scores(evidence: Evidence, column: int) -> np.ndarray:
    values = evidence.sample.read("values")[:, column]
    return (values - values.mean()) / evidence.deviation[column]


def _residual(column: int, title: str, ax: "Axes", evidence: Evidence) -> None:
    scores = _scores(evidence, column)
    dots = _scatter(ax, evidence, title, scores, cmap="coolwarm", vmin=-2.5, vmax=2.5)
    _color_bar(ax, dots, "standard deviations")


def _tiles(ax: "Axes", evidence: Evidence) -> None:
    shades = evidence.sample.read("tile") * 7 % 20
    _scatter(ax, evidence, f"Tiles: {evidence.n_tiles:,}", shades, cmap="tab20", vmin=0, vmax=20)


def _correlation(evidence: Evidence, distance: np.ndarray, factor: int = 0) -> np.ndarray:
    kernel = evidence.covariance
    t, smoothness = distance / kernel.distance, kernel.smoothness[factor]
    if smoothness is None:
        return kernel.height * np.where(t < 1, 1 - 1.5 * t + 0.5 * t**3, 0.0)
    return kernel.height * matern(t, smoothness)


def _distance_label(evidence: Evidence) -> str:
    matrix = evidence.covariance.embedding.matrix
    stretched = evidence.schema.time is not None or not np.array_equal(matrix, np.eye(len(matrix)))
    return "distance" + " in km" * evidence.schema.sphere + ", as the kernel scales it" * stretched


def _variogram(ax: "Axes", evidence: Evidence) -> None:
    table = evidence.variogram
    table = table[table["n_pairs"] >= min(_FEWEST_PAIRS, table["n_pairs"].max())]
    distance = table["distance"].where(table["distance"] > 0, table["upper"] / 2).to_numpy()
    for name, color in _COLORS.items():
        ax.plot(distance, table[name], "o-", color=color, markersize=4, label=name)
    # Distance alone does not give the correlation of a separable kernel, or of noisy rows.
    if len(evidence.covariance.smoothness) == 1 and evidence.schema.noise is None:
        model = evidence.deviation[1] ** 2 * (1 - _correlation(evidence, distance))
        ax.plot(distance, model, "--", color="0.3", label="kernel")
    ax.set_xscale("log")
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    ax.legend(frameon=False)
    _label(ax, "Variogram", _distance_label(evidence), "semivariance")


def _moran(ax: "Axes", evidence: Evidence) -> None:
    table, margin = evidence.moran, margins(evidence)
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
    _label(ax, "Moran's I", "nearest neighbours", "")


def _quantiles(ax: "Axes", evidence: Evidence) -> None:
    scores = np.sort(_scores(evidence, 1))
    normal = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 400)))
    ax.axline((0, 0), slope=1, color="0.3", linestyle="--", linewidth=1)
    ax.plot(normal[shown], scores[shown], ".", color=_COLORS["after"], markersize=4)
    _label(ax, "Normal quantile plot", "normal quantile", "whitened residual, standardised")


def _kernel(ax: "Axes", evidence: Evidence) -> None:
    kernel = evidence.covariance
    reach = max(1.2 if nu is None else 1.5 + 3.5 * np.sqrt(nu) for nu in kernel.smoothness)
    distance = np.linspace(0, reach * kernel.distance, 200)
    for factor, name in enumerate(("space", "time")[: len(kernel.smoothness)]):
        ax.plot(distance, _correlation(evidence, distance, factor), label=name)
    if len(kernel.smoothness) > 1:
        ax.legend(frameon=False)
    ax.plot(0, 1, "o", color="0.3")
    ax.set_ylim(-0.03, 1.05)
    _label(ax, "Kernel", _distance_label(evidence), "correlation")


# Each figure's name, how to draw it, and how to read it.
FIGURES: dict[str, tuple[Callable[["Axes", Evidence], None], str]] = {
    "target": (_target, "The target as it was given."),
    "before": (
        functools.partial(_residual, 0, "Before whitening"),
        "The target less its linear trend in the features. Patches are spatial correlation.",
    ),
    "after": (
        functools.partial(_residual, 1, "After whitening"),
        "The same residual, whitened. It should look like static.",
    ),
    "variogram": (_variogram, "After should be flat, and before should follow the kernel."),
    "moran": (_moran, "How much a residual resembles its neighbours."),
    "quantiles": (_quantiles, "Points off the line mean that normal intervals are approximate."),
    "kernel": (_kernel, "The drop from the dot at distance 0 is the nugget."),
    "tiles": (_tiles, "How the work was divided. Neighbours are exact across the borders."),
}
