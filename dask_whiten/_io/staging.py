"""Compute columns once into local files, from which any format can be written in order."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.fs  # older distributed needs it loaded before it sends a table
from pyarrow import feather

from .._base.scheduler import active_client, local_callbacks, progress_bar


@dataclass(frozen=True)
class Staged:
    """Columns on disk, one file for each chunk."""

    files: list[Path]
    sizes: tuple[int, ...]
    dtypes: dict[str, np.dtype]

    def tables(self) -> Iterator[pa.Table]:
        return (feather.read_table(file, memory_map=False) for file in self.files)

    def arrays(self) -> dict[str, da.Array]:
        return {
            name: da.concatenate(
                [
                    da.from_delayed(dask.delayed(_load)(file, name, dtype), (size,), dtype)
                    for file, size in zip(self.files, self.sizes, strict=True)
                ]
            )
            for name, dtype in self.dtypes.items()
        }


def stage(columns: Mapping[str, da.Array], folder: Path, progress: bool | None) -> Staged:
    """Compute the columns together. A cluster's workers need not see ``folder``."""
    names = list(columns)
    sizes = columns[names[0]].chunks[0]
    # Optimising each array apart would rename, and so repeat, the work that they share.
    blocks = [columns[name].rechunk((sizes,)).to_delayed(optimize_graph=False) for name in names]
    tables = [dask.delayed(_table)(names, *parts) for parts in zip(*blocks, strict=True)]
    files = [folder / f"{index}.arrow" for index in range(len(tables))]
    client = active_client()
    with progress_bar("Predict", len(files), progress) as advance:
        if client is None:
            saves = list(map(dask.delayed(_save), tables, files))
            dask.compute(*saves, **local_callbacks({save.key for save in saves}, advance))
        else:
            _fetch(client, tables, files, advance)
    return Staged(files, sizes, {name: columns[name].dtype for name in names})


def _fetch(client: Any, tables: list[Any], files: list[Path], advance: Any) -> None:
    from distributed import as_completed

    futures = client.compute(tables)
    file_of = {future.key: file for future, file in zip(futures, files, strict=True)}
    try:
        for future in as_completed(futures):
            _save(future.result(), file_of[future.key])
            future.release()
            if advance:
                advance()
    finally:
        client.cancel(futures)


def _table(names: list[str], *parts: np.ndarray) -> pa.Table:
    arrays = [
        pa.array(part, pa.string() if part.dtype.kind in "OUT" else None, from_pandas=True)
        for part in parts
    ]
    return pa.table(arrays, names=names)


def _save(table: pa.Table, file: Path) -> None:
    feather.write_feather(table, file, compression="uncompressed")


def _load(file: Path, name: str, dtype: np.dtype) -> np.ndarray:
    column = feather.read_table(file, columns=[name], memory_map=False)[name]
    if column.type == pa.string():
        column = column.fill_null("")
    return column.to_numpy().astype(dtype, copy=False)
