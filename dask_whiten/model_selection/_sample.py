"""The rows of a comparison: one clean table of numbers in memory, which every method shares."""

from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from .._api.estimators.sphere import Places, SphereMap, find_lon_lat
from .._base.errors import ignoring, warn
from .._engine.sampling import Subset, gather
from .._engine.tiled import tile_by_hash
from .._engine.workplace import Settings, Workplace
from .._io.roles.chart import to_degrees
from .._io.roles.schema import Schema, unused
from .._io.roles.training_rows import open_input, plain_names
from .._io.rows.table import ReadOptions, Table
from .._model.fit.families import Family, tallied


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


def read_rows(
    table: Table, schema: Schema, family: Family | None, place: Workplace, max_rows: int, salt: int
) -> Dataset:
    """Check the rows as `whiten` does, and keep about ``max_rows`` at most."""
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
    if n > max_rows:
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
        return rows
    exposure = None if family.exposure is None else X.pop(names[-1]).to_numpy()
    return rows._replace(family=family.name, exposure=exposure, n_classes=len(schema.classes or ()))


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
