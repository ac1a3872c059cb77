"""Writing what a model says of a file's rows: predictions, draws or averages."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import dask
import dask.array as da
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed, delayed

from .._base.errors import count
from .._io.geometry import POINT_COLUMNS
from .._io.grid import Grid
from .._io.options import ReadOptions
from .._io.output.columns import (
    check_grid,
    check_output,
    check_space,
    is_table,
    output_target,
    write_predictions,
)
from .._io.output.map_notes import places_of
from .._io.paths import list_files
from .._io.roles.describing import DISSIMILARITY, class_columns, number_columns, prediction_grid
from .._io.roles.new_covariates import for_model
from .._io.roles.schema import unused
from .._io.rows import tally
from .._io.rows.points import split_points
from .._io.rows.table import Table
from .._model.predict.draws.joint import ONLY_NUMBERS
from .averages import is_file
from .inspecting import StorePreview


def kept_columns(table: Table, names: Sequence[str]) -> tuple[list[str], list[Delayed]]:
    """Return the output's names, and an Arrow table for each of ``table``'s partitions.

    Nothing is projected or taken for missing. A geometry of points becomes ``x`` and ``y``.
    """
    if not names:
        return [], []
    has_points = {*table.coords} == {*POINT_COLUMNS} and "geometry" in names
    plain = tuple(name for name in dict.fromkeys(names) if not (has_points and name == "geometry"))
    source, chosen = table.reopen(plain), dict[str, str]()
    for name in names:
        axes = zip("xy", POINT_COLUMNS, strict=True)
        chosen |= {name: name} if name in plain else {a + "_" * (a in plain): b for a, b in axes}
    if len(source.partitions) != len(table.partitions):
        raise ValueError("The kept columns must have one value for each row to predict.")
    convert = delayed(partial(_converted, chosen, source.geometry if has_points else None))
    return list(chosen), [convert(part) for part in source.partitions]


def _converted(chosen: dict[str, str], points: Hashable | None, frame: pd.DataFrame) -> pa.Table:
    frame = frame if points is None else split_points(frame, points)
    columns = [pa.array(frame[own], from_pandas=True) for own in chosen.values()]
    # Each partition has a dictionary of its own.
    plain = [c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in columns]
    return pa.table(plain, names=list(chosen))


@dataclasses.dataclass
class PredictionFile:
    """Write the results of a store's model for the rows at ``data``, in the format of ``path``.

    Call `check` before the model is loaded. ``keep`` names the columns to copy from those rows.
    """

    store: StorePreview
    data: str
    reading: ReadOptions
    coords: list[str] | None
    path: str
    keep: Sequence[str]
    overwrite: bool
    progress: bool | None

    def check(self, zones_and_weights: Sequence[str | None] = ()) -> None:
        """Refuse a path that cannot be written, and a format or kept column that does not suit."""
        options = self.reading.storage_options
        rasters = [raster for _, raster in for_model(self.reading, self.store.schema).covariates]
        rasters += [given for given in zones_and_weights if is_file(given, self.reading)]
        inputs = [*self.store.inputs, *list_files([self.data], options)[1]]
        inputs += places_of(rasters, options)
        check_output(self.path, overwrite=self.overwrite, storage_options=options, inputs=inputs)
        if self.keep and not is_table(self.path):
            raise ValueError("--keep copies columns to a table. Write .csv or .parquet.")

    def check_rows(self) -> None:
        """Refuse new rows that lack a kept column, or the grid that the format needs."""
        if self.keep:
            kept_columns(self._table, self.keep)
        check_grid(self._grid, self.path)

    def check_numbers(self) -> None:
        """Refuse draws and averages of classes."""
        if self.store.schema.classes:
            raise ValueError(ONLY_NUMBERS)

    def check_room_for_draws(self, n_draws: int) -> None:
        """Refuse draws that the disk cannot hold, before a task is made for any of them."""
        n_rows = self._table.n_rows
        if n_rows is None or self._table.grid is None:  # that of a text file is an estimate
            n_rows = sum(_lengths(self._table.partitions))
        self._check_room(n_rows, n_draws)

    def write_numbers(
        self, prediction: da.Array, std: da.Array | None, dissimilarity: da.Array | None
    ) -> None:
        """Write the results of `SpatialRegressor.predict`."""
        columns = number_columns(self.store.schema.targets, prediction, std)
        self._write_predicted(columns, dissimilarity)

    def write_classes(self, probabilities: da.Array, dissimilarity: da.Array | None) -> None:
        """Write the result of `SpatialClassifier.predict_proba`, and the most probable class."""
        classes = self.store.schema.classes or ()
        columns = class_columns(classes, probabilities, as_text=is_table(self.path))
        self._write_predicted(columns, dissimilarity)

    def write_draws(self, drawn: da.Array) -> None:
        """Write the result of `SpatialRegressor.sample`, with a prediction's units on a grid."""
        columns = {f"draw_{k + 1}": drawn[:, k] for k in range(drawn.shape[1])}
        grid = self._grid
        if grid is not None and "prediction" in grid.attrs:
            attrs = dict(grid.attrs)
            for name in columns:
                attrs[name] = attrs["prediction"]
            grid = dataclasses.replace(grid, attrs=attrs)
        self._write_rows(columns, grid)

    def write_averages(self, averages: pd.DataFrame) -> None:
        """Write the result of `SpatialRegressor.predict_average`, after its groups if named."""
        columns = {name: averages[name].to_numpy() for name in averages}
        if averages.index.name is not None:
            name = unused(str(averages.index.name), columns)
            columns = {name: averages.index.to_numpy(), **columns}
        lazy = {name: da.from_array(values, -1, name=False) for name, values in columns.items()}
        write_predictions(self.path, lazy, progress=False, **self._destination)

    @property
    def _destination(self) -> Mapping[str, Any]:
        return {"overwrite": self.overwrite, "storage_options": self.reading.storage_options}

    @cached_property
    def _table(self) -> Table:
        return self.store.open_rows(self.data, self.reading, self.coords)

    @cached_property
    def _grid(self) -> Grid | None:
        """Return the new rows' grid, if they have one and the format can show it."""
        if is_table(self.path):
            return None
        return prediction_grid(self.store.schema, self._table.grid)

    def _check_room(self, n_rows: int, n_columns: int) -> None:
        check_space(
            output_target(self.path, **self._destination),
            f"An output of {count(n_rows, 'row')} by {count(n_columns, 'column')}",
            8 * n_rows * n_columns,
            lambda: self._count_complete() / n_rows,
            "Make room, or ask for less.",
        )

    def _count_complete(self) -> int:
        """Count the new rows that are sure to get a value."""
        needed = list(dict.fromkeys((*self._table.coords, *self.store.schema.features)))
        counts = [dask.delayed(_count_complete)(part, needed) for part in self._table.partitions]
        return sum(dask.compute(*counts))

    def _write_predicted(
        self, columns: dict[str, da.Array], dissimilarity: da.Array | None
    ) -> None:
        first = next(iter(columns.values()))
        if dissimilarity is not None:
            columns = {**columns, DISSIMILARITY: dissimilarity.rechunk(first.chunks)}
        self._check_room(len(first), len(columns))
        self._write_rows(columns, self._grid)

    def _write_rows(self, columns: dict[str, da.Array], grid: Grid | None) -> None:
        names, kept = kept_columns(self._table, self.keep) if self.keep else ([], [])
        if taken := [name for name in names if name in columns]:
            raise ValueError(
                f"The output has a {taken[0]!r} of its own, so leave it out of --keep."
            )
        if kept:
            sizes = _lengths(kept)
            if sum(sizes) != len(next(iter(columns.values()))):
                raise ValueError(
                    "The kept columns must have one value for each row to predict, of an input "
                    "that is not being changed."
                )
            columns = {name: values.rechunk((sizes,)) for name, values in columns.items()}
        write_predictions(
            self.path, columns, grid=grid, progress=self.progress, kept=kept, **self._destination
        )


def _lengths(partitions: Sequence[Delayed]) -> tuple[int, ...]:
    return dask.compute(*map(dask.delayed(len), partitions))


def _count_complete(frame: pd.DataFrame, needed: list[Hashable]) -> int:
    is_complete = frame[needed].notna().all(axis=1).to_numpy()
    return int((is_complete & ~tally.excluded(frame)).sum())
