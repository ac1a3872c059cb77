"""From one neighbourhood of new rows to their fields, and on to the target's scale."""

import re
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import count
from ..._engine.graph.solving import BlockFunction, Chunked
from ..._engine.prediction_grid import class_numbers
from ..._engine.tile.bundle import MemoryBundle
from ..._engine.tile.chunks import Output
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.scales import Gathered
from ..._engine.tile.schema import unused
from ..trends import Linear, OnFeatures, Query, krige
from .classes import Classes
from .family import Amounts, Family, Normal
from .sites import packed, unpacked


def fields_at(query: Query, trend: Any, n_fields: int, hood: Neighborhood) -> Normal:
    """``trend`` is a learner of all the fields, one field's line, or a tuple of lines."""
    found, unit = [], query.covariance.variance
    lines = (trend,) if isinstance(trend, Linear) else trend
    for k, own in enumerate(_each_field(hood, n_fields)):
        is_line = not isinstance(trend, OnFeatures)
        forecast = lines[k].forecast(query, own) if is_line else krige(own, query)
        v = forecast.v * unit
        # Far outside the features seen, a line's own variance would blow up a mean.
        found.append((forecast.prediction, v + np.minimum(v * forecast.leverage, np.maximum(v, 1))))
    mean, v = (np.column_stack(arrays) for arrays in zip(*found, strict=True))
    if isinstance(trend, OnFeatures):
        mean += trend.learner.predict(query.features(hood))
    return Normal(mean, np.maximum(v, 1e-300))


def _each_field(hood: Neighborhood, n_fields: int) -> Iterator[Neighborhood]:
    if n_fields == 1:
        yield hood
        return
    features, sites = unpacked(hood.known("values")[: hood.n_known], n_fields)
    coords, neighbors = hood.known("coords"), hood.neighbors
    for k in range(n_fields):
        known = {"coords": coords, "values": packed(features, sites.take(np.s_[:, [k]]))}
        yield Gathered(hood.index, hood.queries, MemoryBundle(known), neighbors)


def prediction_of(
    query: Query, trend: Any, family: Any, names: Sequence[str], level: float
) -> tuple[BlockFunction, int, dict[str, Output]]:
    """The arguments of `Located.map`."""
    if isinstance(family, Classes):
        outputs = {"prediction": Output(0), "probabilities": Output(slice(1, None))}
        return partial(_probabilities, query, trend, family), 1 + len(family.labels), outputs
    outputs = {name: Output(k) for k, name in enumerate(names)}
    return partial(_amounts, query, trend, family, names, level), len(names), outputs


def class_columns(arrays: Chunked, classes: Sequence[str], as_text: bool) -> dict[str, Any]:
    """As `Model.columns` has them, under names that every format takes."""
    numbers = class_numbers(classes)
    legend = np.array([*numbers, np.nan])
    if as_text and list(map(str, numbers)) != list(classes):
        legend = np.array([*classes, None], object)
    chosen = arrays["prediction"].map_blocks(partial(_looked_up, legend), meta=legend[:0])
    columns = {"prediction": chosen}
    for k, label in enumerate(classes):
        name = unused("probability_" + re.sub(r"[^\w.-]", "_", label), columns)
        columns[name] = arrays["probabilities"][:, k]
    return columns


def _looked_up(legend: np.ndarray, places: np.ndarray) -> np.ndarray:
    return legend[np.nan_to_num(places, nan=-1).astype(np.intp)]


def _probabilities(query: Query, trend: Any, family: Classes, hood: Neighborhood) -> np.ndarray:
    """The number of the most probable class, and then each class's probability."""
    found = family.probabilities(fields_at(query, trend, len(family.centre), hood))
    return np.column_stack([found.argmax(axis=1), found])


def _amounts(
    query: Query,
    trend: Any,
    family: Amounts,
    names: Sequence[str],
    level: float,
    hood: Neighborhood,
) -> np.ndarray:
    """A column for each of "prediction", "std", "trend", "lower" and "upper" among ``names``."""
    features, (m, v) = query.features(hood), fields_at(query, trend, 1, hood).take(np.s_[:, 0])
    exposure = checked_exposure(family, features, query.new.features)
    mean, variance = family.moments(m, v, exposure)
    columns = {"prediction": mean, "std": np.sqrt(variance)}
    if "trend" in names:
        alone = trend.alone(features), query.covariance.variance
        columns["trend"] = family.moments(*alone, exposure)[0]
    for name, side in {"lower": -1, "upper": 1}.items():
        if name in names:
            columns[name] = family.quantile(m, v, exposure, (1 + side * level) / 2)
    return np.column_stack([columns[name] for name in names])


def checked_exposure(family: Family, features: np.ndarray, names: Sequence[Hashable]) -> np.ndarray:
    exposure = family.exposure(features)
    if len(negative := exposure[exposure < 0]):
        raise ValueError(
            f"The exposure {names[-1]!r} is negative in at least {count(len(negative), 'row')}, "
            f"such as {negative[0]:g}. If that means missing, list it in na_values."
        )
    return exposure
