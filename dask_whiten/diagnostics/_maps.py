"""The report's maps, which show a sample of the rows, and the labels that all figures share."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

from .._io.geometry import parse_crs
from ._evidence import Evidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection

_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # column names may hold $ or _


def length_unit(evidence: Evidence) -> str:
    """Name the unit of distance, for an axis or a colour bar."""
    schema = evidence.schema
    if schema.sphere:
        return "km"
    if schema.longitude is not None:
        return "degrees"
    if schema.crs:
        with contextlib.suppress(ImportError):  # a store can be read without pyproj
            return parse_crs(schema.crs).axis_info[0].unit_name
    return "coordinate units"


def target_unit(evidence: Evidence) -> str:
    return evidence.units or f"units of {evidence.target}"


def label_axes(ax: "Axes", title: str, x: str, y: str) -> None:
    ax.set_title(title, **_LITERAL)
    ax.set_xlabel(x, **_LITERAL)
    ax.set_ylabel(y, **_LITERAL)


def _scatter(
    ax: "Axes", evidence: Evidence, title: str, values: np.ndarray, **style: Any
) -> "PathCollection":
    """Map the sample on its first two axes. With one coordinate, plot the values along it."""
    schema = evidence.schema
    coords = evidence.sample.read("coords")
    names = [str(name) for name in (*schema.coords, schema.time) if name is not None]
    if schema.sphere:
        coords = evidence.places
    x = coords[:, 0]
    y = coords[:, 1] if coords.shape[1] > 1 else values
    if len(schema.coords) > 1 and np.ptp(x) / 5 < np.ptp(y) < np.ptp(x) * 5:
        ax.set_aspect("equal")
    label_axes(ax, title, names[0], names[1] if len(names) > 1 else "")
    ax.locator_params(nbins=4)
    size = np.clip(60_000 / len(x), 1.5, 36)
    return ax.scatter(x, y, size, values, linewidths=0, rasterized=True, **style)


def _color_bar(
    ax: "Axes", dots: "PathCollection", label: str, ticks: list[float] | None = None
) -> None:
    wide = ax.get_aspect() == 1 and ax.dataLim.width > 1.4 * ax.dataLim.height
    side = "bottom" if wide else "right"
    bar = ax.figure.colorbar(dots, ax=ax, shrink=0.8, location=side, ticks=ticks, format="%.7g")
    bar.set_label(label, **_LITERAL)
    bar.minorticks_off()


def map_target(ax: "Axes", evidence: Evidence) -> None:
    values = evidence.sample.read("target")
    low, high = np.quantile(values, [0.005, 0.995])
    dots = _scatter(ax, evidence, evidence.target, values, cmap="viridis", vmin=low, vmax=high)
    _color_bar(ax, dots, evidence.units or "")


def scores_of(evidence: Evidence, column: int) -> np.ndarray:
    """Standardise the sampled residuals: column 0 is before whitening, and column 1 after."""
    values = evidence.sample.read("values")[:, column]
    return (values - values.mean()) / evidence.deviation[column]


def map_residual(column: int, title: str, ax: "Axes", evidence: Evidence) -> None:
    scores = scores_of(evidence, column)
    dots = _scatter(ax, evidence, title, scores, cmap="coolwarm", vmin=-2.5, vmax=2.5)
    _color_bar(ax, dots, "standard deviations")


def map_tiles(ax: "Axes", evidence: Evidence) -> None:
    shades = evidence.sample.read("tile") * 7 % 20
    _scatter(ax, evidence, f"Tiles: {evidence.n_tiles:,}", shades, cmap="tab20", vmin=0, vmax=20)


def map_regions(ax: "Axes", evidence: Evidence) -> None:
    """Map the variance of the whitened residuals in each region, relative to their overall one."""
    groups = evidence.evenness["place"]
    style = _logarithmic(1 / 4, 4)
    dots = _scatter(
        ax, evidence, "Variance by region", groups.ratio[groups.member], cmap="PuOr_r", **style
    )
    _color_bar(ax, dots, "times the mean", [1 / 4, 1 / 2, 1, 2, 4])


def map_parameter(name: str, title: str, ax: "Axes", evidence: Evidence) -> None:
    """Map one parameter of an adaptive kernel. The anisotropy also gets dashes for its angle."""
    local: Any = evidence.local
    values = local[name].to_numpy()
    low, high = np.quantile(values, [0.005, 0.995])
    low = min(low, high / 1.05)  # so that the colours do not magnify the rounding of a constant
    high = max(high, 1e-9)
    style = _logarithmic(low, high) if high > 10 * low > 0 else {"vmin": low, "vmax": high}
    dots = _scatter(ax, evidence, title, values, cmap="magma", **style)
    units = {"std": target_unit(evidence), "range": length_unit(evidence)}
    units |= {"nugget": "share of the variance", "ratio": "longest range over shortest"}
    ticks = [float(f"{x:.1g}") for x in np.geomspace(low, high, 6)] if "norm" in style else None
    _color_bar(ax, dots, units.get(name, "Matern smoothness"), ticks)
    if name == "ratio" and local["ratio"].max() > 1.05:
        regions = evidence.evenness["place"].member
        shown = np.unique(regions, return_index=True)[1]
        angle = np.radians(local["angle"].to_numpy()[shown])
        dashes: dict[str, Any] = {
            "headwidth": 0,
            "headlength": 0,
            "headaxislength": 0,
            "pivot": "middle",
        }
        ax.quiver(*evidence.places[shown, :2].T, np.cos(angle), np.sin(angle), color="c", **dashes)


def _logarithmic(low: float, high: float) -> dict[str, Any]:
    from matplotlib.colors import LogNorm

    return {"norm": LogNorm(low, high)}
