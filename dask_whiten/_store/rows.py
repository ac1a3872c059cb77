"""The Zarr arrays at the root, a chunk at a time.

Zarr codes the chunks in memory, and the package makes the requests. A chunk ends with its CRC-32C,
and the atlas keeps a copy of that *seal*, so another store's chunk is never taken for this one's.
"""

from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
import zarr
from fsspec import AbstractFileSystem
from zarr.buffer import cpu
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore, StorePath

from .._engine.tile.bundle import plain
from .._io.paths import is_local
from .._io.storage import read_file
from .contents import VARIABLES, Handle

EVERY_CHUNK: Any = {"write_empty_chunks": True}
_UNCOMPRESSED = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
_CRC_RESIDUE = 0x48674BC7  # the CRC-32C of any bytes that end in their own


@dataclass(frozen=True)
class RowArray:
    name: str
    metadata: dict[str, Any]

    @classmethod
    def declare(
        cls, root: zarr.Group, name: str, template: np.ndarray, n_rows: int, chunk_rows: int
    ) -> "RowArray":
        """Whitened floats are noise and do not compress, so they only get a checksum."""
        is_float = template.dtype.kind == "f"
        squeeze = [] if is_float else [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")]
        array = root.create_array(
            name,
            shape=(n_rows, *template.shape[1:]),
            chunks=(chunk_rows, *template.shape[1:]),
            dtype=template.dtype,
            fill_value=np.nan if is_float else -1,
            compressors=[*squeeze, Crc32cCodec()],
            dimension_names=VARIABLES[name][: template.ndim],
        )
        return cls(name, array.metadata.to_dict())

    @property
    def template(self) -> np.ndarray:
        return np.empty((0, *self.metadata["shape"][1:]), self.metadata["data_type"])

    @property
    def chunk_rows(self) -> int:
        return self.metadata["chunk_grid"]["configuration"]["chunk_shape"][0]

    def key(self, k: int) -> str:
        return f"{self.name}/c/{k}" + "/0" * (len(self.metadata["shape"]) - 1)

    def encode(self, k: int, block: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the bytes of chunk ``k``, and its seal."""
        files: dict[str, Any] = {}
        self._over(files)[self._span(k)] = block
        data = files[self.key(k)].as_numpy_array()
        return data, _seal(data)

    def read(self, store: Handle, k: int, seal: int) -> np.ndarray:
        """Floats are the file's own bytes, so Zarr's copy of them is saved."""
        with store.diagnosing(self.key(k)):
            data = _bytes_of(store.filesystem, f"{store.path}/{self.key(k)}")
            is_plain = [*self.metadata["codecs"]] == _UNCOMPRESSED
            if _seal(data) != seal or (is_plain and google_crc32c.value(data) != _CRC_RESIDUE):
                raise ValueError("its checksum is wrong")
            if not is_plain:
                files = {self.key(k): cpu.Buffer.from_array_like(data)}
                return plain(self._over(files)[self._span(k)])
            n_rows, *rest = self.metadata["shape"]
            values = data[:-4].view(self.template.dtype.newbyteorder("<"))
            return plain(values.reshape(self.chunk_rows, *rest)[: n_rows - k * self.chunk_rows])

    def _span(self, k: int) -> slice:
        return slice(k * self.chunk_rows, (k + 1) * self.chunk_rows)

    def _over(self, files: dict[str, Any]) -> zarr.Array:
        place, metadata = StorePath(MemoryStore(files), self.name), self.metadata
        return zarr.Array(zarr.AsyncArray(metadata, place, EVERY_CHUNK))  # type: ignore[call-overload]


def _bytes_of(filesystem: AbstractFileSystem, path: str) -> Any:
    """NumPy asks for huge pages, which fill several times as fast as those of a bytes object."""
    if is_local(filesystem):
        return np.fromfile(path, np.uint8)
    return np.frombuffer(read_file(filesystem, path), np.uint8)


def _seal(chunk: Any) -> int:
    return int.from_bytes(bytes(chunk[-4:]), "little")
