"""CSV files, read in blocks."""

import io

import pandas as pd

from dask_whiten._io.paths import File
from dask_whiten._io.source import Request, Source, task

BLOCK_BYTES = 16 << 20


def open_csv(files: list[File], request: Request) -> Source:
    partitions = []
    for file in files:
        with file.open() as stream:
            header = stream.readline()
            mapping = request.resolve(pd.read_csv(io.BytesIO(header)).columns, loose=True)
            start = stream.tell()
            while True:
                stream.seek(min(start + BLOCK_BYTES, file.size))
                stream.readline()
                partitions.append(task(_read, file, header, start, stream.tell(), mapping))
                start = stream.tell()
                if start >= file.size:
                    break
    n_rows = sum(file.size for file in files) // 50
    return Source(partitions, tuple(mapping), n_rows, lambda: [file.stamp() for file in files])


def _read(file: File, header: bytes, start: int, stop: int, mapping: dict) -> pd.DataFrame:
    data = header + file.fs.cat_file(file.path, start, stop)
    frame = pd.read_csv(io.BytesIO(data), float_precision="round_trip")
    return pd.DataFrame({name: frame[own] for name, own in mapping.items()})
