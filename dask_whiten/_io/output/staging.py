"""Compute columns once into files, from which any format can be written in order."""

import itertools
import math
import posixpath
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.fs  # older distributed needs it loaded before it sends a table
from dask.task_spec import Task
from fsspec import AbstractFileSystem
from pyarrow import feather

from ..._base.progress import counting, progress_bar
from ..._base.scheduler import active_client
from ..disk import writing_to
from ..paths import File, is_local
from ..storage import files_under, write_file

_SAME_VALUE = 1e-6  # of a block's largest value: another CPU may fit other last digits


@dataclass(frozen=True)
class Staged:
    """Columns on disk, one file for each chunk, in C order."""

    files: list[File]
    chunks: tuple[tuple[int, ...], ...]
    dtypes: dict[str, np.dtype]

    @property
    def size(self) -> int:
        return math.prod(map(sum, self.chunks))

    def tables(self) -> Iterator[pa.Table]:
        """Yield tables of one schema, although a kept column may be empty in some chunks."""
        schemas = [_schema(file) for file in self.files]
        try:
            schema = pa.unify_schemas(schemas, promote_options="permissive")
        except pa.ArrowException as error:
            raise ValueError(f"A kept column has different types in the input: {error}") from None
        return (_read(file).cast(schema) for file in self.files)

    def arrays(self) -> dict[str, da.Array]:
        return {name: self._array(name, dtype) for name, dtype in self.dtypes.items()}

    def layer(self, axis: int, position: int) -> "Staged":
        """Return one step along an axis whose chunks are all one step long."""
        numbers = np.arange(len(self.files)).reshape([len(sizes) for sizes in self.chunks])
        files = [self.files[number] for number in numbers.take(position, axis).ravel()]
        return Staged(files, (*self.chunks[:axis], *self.chunks[axis + 1 :]), self.dtypes)

    def _array(self, name: str, dtype: np.dtype) -> da.Array:
        label, shapes = f"staged-{uuid.uuid4().hex}", itertools.product(*self.chunks)
        keys = [(label, *index) for index in np.ndindex(*map(len, self.chunks))]
        graph = {
            key: Task(key, _load, file, name, shape, dtype)
            for key, file, shape in zip(keys, self.files, shapes, strict=True)
        }
        return da.Array(graph, label, self.chunks, meta=np.empty((0,) * len(self.chunks), dtype))


def _schema(file: File) -> pa.Schema:
    with file.open() as stream, pa.ipc.open_file(stream) as reader:
        return reader.schema


def _read(file: File, columns: list[str] | None = None) -> pa.Table:
    if is_local(file.fs):
        return feather.read_table(file.path, columns, memory_map=False)
    with file.open() as stream:
        return feather.read_table(stream, columns, use_threads=False)


def stage(
    columns: Mapping[str, da.Array],
    filesystem: AbstractFileSystem,
    folder: str,
    progress: bool | None,
    kept: Sequence[Any] = (),
) -> Staged:
    """Compute the columns together, but for the chunks that an earlier run left in ``folder``.

    A cluster's workers need not see the folder. ``kept`` has a lazy Arrow table for each chunk,
    whose columns go first in `Staged.tables`.
    """
    names = list(columns)
    chunks = columns[names[0]].chunks
    # Optimising each array apart would rename, and so repeat, the work that they share.
    blocks = [columns[n].rechunk(chunks).to_delayed(optimize_graph=False).ravel() for n in names]
    tables = [dask.delayed(_table)(names, *parts) for parts in zip(*blocks, strict=True)]
    if kept:
        tables = [dask.delayed(_beside)(*pair) for pair in zip(kept, tables, strict=True)]
    sizes = files_under(filesystem, folder)
    file_names = [f"{index}.arrow" for index in range(len(tables))]
    files = [File(filesystem, f"{folder}/{name}", sizes.get(name, 0)) for name in file_names]
    to_do = dict(zip(files, tables, strict=True))
    if finished := list(filter(_is_whole, files)):
        fullest = max(finished, key=lambda file: file.size)
        _check_same(fullest, to_do[fullest].compute())
    for file in finished:
        del to_do[file]
    client = active_client()
    with progress_bar("Predict", len(to_do), progress) as advance:
        if client is None:
            saves = [dask.delayed(partial(_save, file))(table) for file, table in to_do.items()]
            with counting({save.key for save in saves}, advance):
                dask.compute(*saves)
        else:
            _fetch(client, to_do, advance)
    return Staged(files, chunks, {name: columns[name].dtype for name in names})


def _is_whole(file: File) -> bool:
    """Say whether a chunk is finished. A power cut can leave a local file without its end."""
    if file.size and is_local(file.fs):
        try:
            _schema(file)
        except pa.ArrowInvalid:
            return False
    return file.size > 0


def _check_same(file: File, table: pa.Table) -> None:
    """Refuse to go on from chunks that another model made, since the map would have seams."""
    earlier = _read(file)
    is_same = earlier.schema == table.schema and len(earlier) == len(table)
    for name in table.column_names if is_same else ():
        old, new = earlier[name].to_numpy(), table[name].to_numpy()
        tolerance = _SAME_VALUE * np.nanmax(np.abs(old), initial=0)
        is_same &= np.allclose(old, new, rtol=0, atol=tolerance, equal_nan=True)
    if not is_same:
        raise ValueError(
            "Cannot resume: the model now gives other values than those in "
            f"{posixpath.dirname(file.url)}. Start afresh, with --overwrite and without --resume. "
            "A model that 'dask-whiten fit' has saved always gives the same."
        )


def _fetch(client: Any, tables: dict[File, Any], advance: Any) -> None:
    from distributed import as_completed

    futures = client.compute(list(tables.values()))
    file_of = {future.key: file for future, file in zip(futures, tables, strict=True)}
    try:
        for future in as_completed(futures):
            _save(file_of[future.key], future.result())
            future.release()
            if advance:
                advance()
    finally:
        client.cancel(futures)


def _table(names: list[str], *parts: np.ndarray) -> pa.Table:
    arrays = [
        pa.array(part.ravel(), pa.string() if part.dtype.kind in "OUT" else None, from_pandas=True)
        for part in parts
    ]
    return pa.table(arrays, names=names)


def _beside(kept: pa.Table, own: pa.Table) -> pa.Table:
    if len(kept) != len(own):
        raise ValueError(
            f"The kept columns have {len(kept):,} rows where there are {len(own):,} predictions. "
            "Keep only what has one value for each row, of an input that is not being changed."
        )
    return pa.table([*kept.columns, *own.columns], names=kept.column_names + own.column_names)


def _save(file: File, table: pa.Table) -> None:
    is_sparse = 2 * table.columns[-1].null_count > len(table)  # as most of a swath's map is
    buffer = pa.BufferOutputStream()
    feather.write_feather(table, buffer, compression="lz4" if is_sparse else "uncompressed")
    with writing_to(posixpath.dirname(file.url)):
        write_file(file.fs, file.path, buffer.getvalue())


def _load(file: File, name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    column = _read(file, [name])[name]
    if column.type == pa.string():
        column = column.fill_null("")
    return column.to_numpy().astype(dtype, copy=False).reshape(shape)
