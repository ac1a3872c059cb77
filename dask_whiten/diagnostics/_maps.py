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
_MOST_NAMED = 20
_SLIGHT_NUGGET = 1e-3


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
    if evidence.outcomes is not None:
        return "units of the latent field"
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


def outcome_unit(evidence: Evidence) -> str:
    """Name the unit of the mapped target, which is divided by any exposure."""
    if evidence.outcomes is not None and evidence.outcomes.response.has_exposure:
        return f"{evidence.units or evidence.target} / {evidence.schema.features[-1]}"
    return evidence.units or ""


def class_color(number: int) -> tuple[float, float, float, float]:
    """Return one of 20 colours, of which the first ten are the strong ones."""
    from matplotlib import colormaps

    return colormaps["tab20"](2 * (number % 10) + number // 10 % 2)


def class_legend(ax: "Axes", labels: dict[int, object], **place: Any) -> None:
    """Name the colours of classes, by their numbers, unless there are too many to tell apart."""
    from matplotlib.patches import Patch

    if len(labels) > _MOST_NAMED:
        return
    patches = [Patch(color=class_color(number)) for number in labels]
    legend = ax.legend(patches, ["class"] * len(labels), frameon=False, fontsize="small", **place)
    for text, label in zip(legend.get_texts(), labels.values(), strict=True):
        text.set(text=str(label), **_LITERAL)


def map_target(ax: "Axes", evidence: Evidence) -> None:
    from matplotlib.colors import ListedColormap, PowerNorm

    values = evidence.sample.read("target")
    if classes := evidence.schema.classes:
        colors = ListedColormap([class_color(k) for k in range(len(classes))])
        ends = {"vmin": -0.5, "vmax": len(classes) - 0.5}
        _scatter(ax, evidence, evidence.target, values, cmap=colors, **ends)
        class_legend(ax, dict(enumerate(classes)), loc="center left", bbox_to_anchor=(1, 0.5))
        return
    low, high = np.quantile(values, [0.005, 0.995])
    style = {"vmin": low, "vmax": high}
    if evidence.outcomes is not None and np.median(values) < high / 4:  # most are small
        style = {"norm": PowerNorm(0.5, low, high if high > low else values.max())}
    dots = _scatter(ax, evidence, evidence.target, values, cmap="viridis", **style)
    _color_bar(ax, dots, outcome_unit(evidence))


def scores_of(evidence: Evidence, column: int) -> np.ndarray:
    """Standardise the sampled residuals: column 0 is before whitening, and column 1 after."""
    values = evidence.sample.read("values")[:, column]
    if evidence.outcomes is not None:  # quantile residuals are standard, unless the model is wrong
        return values
    return (values - values.mean()) / evidence.deviation[column]


def map_residual(column: int, ax: "Axes", evidence: Evidence) -> None:
    title = ("Before whitening", "After whitening")[column]
    if evidence.outcomes is not None:
        title = ("Before: features alone", "After: with neighbours")[column]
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
    # The colours must not magnify the rounding of a constant, or a nugget that is next to none.
    middle = (low + high) / 2
    low = min(low, middle / 1.025)
    high = max(high, middle * 1.025, 1e-9)
    if name == "nugget" and high < _SLIGHT_NUGGET:
        low, high = 0.0, _SLIGHT_NUGGET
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
