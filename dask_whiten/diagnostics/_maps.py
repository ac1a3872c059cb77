"""The report's maps, of a sample of the rows."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

from .._io.geometry import parse_crs
from ._evidence import Evidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # column names may hold $ or _


def length_unit(evidence: Evidence) -> str:
    schema = evidence.schema
    if schema.sphere or schema.longitude is not None:
        return "km" if schema.sphere else "degrees"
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


def _scatter(ax: "Axes", evidence: Evidence, title: str, values: np.ndarray, **style: Any) -> Any:
    """Map the sample on its first two axes. With one coordinate, plot the values along it."""
    schema, coords = evidence.schema, evidence.sample.read("coords")
    names = [str(name) for name in (*schema.coords, schema.time) if name is not None]
    coords = evidence.places if schema.sphere else coords
    x, y = coords[:, 0], coords[:, 1] if coords.shape[1] > 1 else values
    if len(schema.coords) > 1 and np.ptp(x) / 5 < np.ptp(y) < np.ptp(x) * 5:
        ax.set_aspect("equal")
    label_axes(ax, title, names[0], names[1] if names[1:] else "")
    ax.locator_params(nbins=4)
    size = np.clip(60_000 / len(x), 1.5, 36)
    return ax.scatter(x, y, size, values, linewidths=0, rasterized=True, **style)


def _color_bar(ax: "Axes", dots: Any, label: str, ticks: list[float] | None = None) -> None:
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
    groups, style = evidence.evenness["place"], _logarithmic(1 / 4, 4)
    dots = _scatter(
        ax, evidence, "Variance by region", groups.ratio[groups.member], cmap="PuOr_r", **style
    )
    _color_bar(ax, dots, "times the mean", [1 / 4, 1 / 2, 1, 2, 4])


def map_parameter(name: str, title: str, ax: "Axes", evidence: Evidence) -> None:
    local: Any = evidence.local
    values = local[name].to_numpy()
    low, high = np.quantile(values, [0.005, 0.995])
    low, high = min(low, high / 1.05), max(high, 1e-9)  # a constant gets no scale of its rounding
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
