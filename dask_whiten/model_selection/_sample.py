"""The rows of a comparison: one clean table of numbers in memory, which every method shares."""

from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from .._api.estimators.sphere import Places, SphereMap, find_lon_lat
from .._base.errors import ignoring, warn
from .._engine.graph.job import Job
from .._engine.graph.tiling import Layout
from .._engine.sampling import Subset, gather
from .._engine.tile.bundle import Bundle
from .._engine.tile.embedding import earth_centred
from .._engine.tiled import tile_by_hash
from .._engine.workplace import Settings, Workplace
from .._io.roles.chart import to_degrees
from .._io.roles.schema import Schema, unused
from .._io.roles.training_rows import open_input, plain_names
from .._io.rows.table import ReadOptions, Table
from .._model.fit.families import Family, tallied
from ._area import spread_over_area
from ._distances import Cloud
from ._patches import draw_patches

_TILES_AT_ONCE = 256  # Each sends the client a distance for every place.


class Dataset(NamedTuple):
    """Hold the rows. ``X`` has the ``coords``, any ``time``, and then the encoded features."""

    X: pd.DataFrame
    y: np.ndarray
    coords: list[str]
    time: str | None
    metric: str
    family: str = "normal"
    exposure: np.ndarray | None = None
    n_classes: int = 0  # if there are classes, ``y`` holds their numbers
    is_real: bool = False  # the caller has said that far values are no fill values

    @property
    def others(self) -> list[str]:
        """Name the columns of X that are not coordinates."""
        return list(self.X.columns[len(self.coords) :])

    def cloud(self) -> Cloud:
        """Return the rows' places, for measuring distances."""
        points = self.X[self.coords].to_numpy()
        sphere = self.metric == "sphere"
        return Cloud.of(earth_centred(points) if sphere else points, sphere)


def read_rows(
    table: Table,
    schema: Schema,
    family: Family | None,
    place: Workplace,
    max_rows: int,
    salt: int,
    in_patches: bool,
) -> tuple[Dataset, np.ndarray]:
    """Check the rows as `whiten` does, and keep about ``max_rows`` at most.

    Also return the distances from the cells of a map to the nearest of all rows, kept or not.
    """
    settings = Settings()
    job, scanned = place.scan(table, schema, settings, "drop")
    if family:
        scanned = family.checked(scanned)
    schema = scanned.schema
    n = scanned.n_kept
    settings.check_size(n, schema.n_encoded + 1)
    tiled = tile_by_hash(job, scanned, settings)
    if family:
        tallied(job, tiled.layout.tiles, schema, family)
    coords, values = gather(job, tiled.layout, Subset.about(max_rows, n, salt), "coords", "values")
    if not len(coords):
        raise ValueError(f"max_rows={max_rows} (--max-rows) leaves no row to compare on. Raise it.")
    map_distances = _map_distances(job, tiled.layout, coords[:, : schema.n_space], schema.sphere)
    if n > max_rows and in_patches:
        coords, values = draw_patches(
            job, tiled.layout, coords, schema.n_space, map_distances, max_rows, salt
        )
        warn(
            f"The comparison uses {len(coords):,} of the {n:,} rows, in patches. Its folds imitate "
            "the map of all rows, but a learner would gain from having them all. Raise max_rows "
            "(--max-rows) to use more."
        )
    elif n > max_rows:
        warn(
            f"The comparison uses a random {len(coords):,} of the {n:,} rows. They lie farther "
            "apart than all rows do, which understates what the spatial methods gain. Raise "
            "max_rows (--max-rows) to use more."
        )
    if schema.sphere:
        coords = np.column_stack([to_degrees(coords[:, :3]), coords[:, 3:]])
    names: list[str] = []
    time_column = [] if schema.time is None else [schema.time]
    for name in (*schema.coords, *time_column, *schema.feature_names[1:]):
        names.append(unused(str(name), names))
    encoded = schema.encode(values)
    n_coords = len(schema.coords)
    X = pd.DataFrame(np.column_stack([coords, encoded[:, :-1]]), columns=names)
    metric = "sphere" if schema.sphere else "euclidean"
    time = names[n_coords] if time_column else None
    rows = Dataset(X, encoded[:, -1], names[:n_coords], time, metric, is_real=bool(schema.real))
    if family is None:
        return rows, map_distances
    exposure = None if family.exposure is None else X.pop(names[-1]).to_numpy()
    rows = rows._replace(family=family.name, exposure=exposure, n_classes=len(schema.classes or ()))
    return rows, map_distances


def _map_distances(job: Job, layout: Layout, sample: np.ndarray, sphere: bool) -> np.ndarray:
    """Return the distances to the nearest row, from places all over the area of a ``sample``."""
    places = spread_over_area(sample, sphere)
    distances = np.full(len(places), np.inf)
    for start in range(0, len(layout.tiles), _TILES_AT_ONCE):
        tiles = enumerate(layout.tiles[start : start + _TILES_AT_ONCE], start)
        calls = [job.task("map", t, _to_tile, tile, places, sphere) for t, tile in tiles]
        distances = np.min([distances, *job.gather("", calls)], axis=0)
    return distances


def _to_tile(tile: Bundle, places: np.ndarray, sphere: bool) -> np.ndarray:
    """Return the distance from each place to the nearest of a tile's rows."""
    return Cloud.of(tile.read("coords")[:, : places.shape[1]], sphere).from_places(places)


def holds_names(data: Any, options: ReadOptions, coords: Any, target: Any) -> bool:
    """Say whether the target has CF flags, or text of which none is a number in its first rows."""
    try:
        with ignoring(""):
            table, _ = open_input(data, options, coords=coords, features=target)
            (first,) = dask.compute(table.partitions[0])
        distinct = pd.Series(
            first[plain_names("target", target)[0]].dropna().unique(), dtype=object
        )
    except (ValueError, IndexError):  # which reading it as a target reports better
        return False
    if plain_names("target", target)[0] in table.coded:
        return True
    is_text = distinct.map(lambda value: isinstance(value, str)).all()
    return bool(len(distinct) and is_text and pd.to_numeric(distinct, errors="coerce").isna().all())


def flattened(rows: Dataset) -> pd.DataFrame:
    """Return X for a learner that knows no sphere, with degrees as km on an equal-area map."""
    if rows.metric != "sphere":
        return rows.X
    degrees = rows.X[rows.coords].to_numpy()
    centre = Places.of(find_lon_lat(rows.coords, "sphere"), degrees).centre
    mapped = SphereMap((0, 1), centre=centre).to_km(degrees)
    return rows.X.assign(**dict(zip(rows.coords, mapped.T, strict=True)))
