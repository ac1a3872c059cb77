"""Packs give back any rows bit for bit, and spend no bytes on what says nothing."""

import itertools
import zlib

import numcodecs
import numpy as np
import pytest
from fsspec.implementations.local import LocalFileSystem
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

import dask_whiten as dw
from dask_whiten._api.stores import open_store
from dask_whiten._store import pack
from dask_whiten._store.contents import Handle
from tests import oracles


def stored(arrays, folder):
    data, seal = pack.encode(arrays)
    (folder / "pack").write_bytes(b"".join(data))
    store = Handle(LocalFileSystem(), str(folder), None)
    return pack.Pack(store, "pack", pack.types_of(arrays), seal)


@pytest.mark.parametrize("seed", range(8))
def test_any_rows_of_any_bits(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(pack, "_BLOCK_BYTES", 2**11)
    monkeypatch.setattr(pack, "_GAP_BYTES", 2**10)
    random, arrays = np.random.default_rng(seed), {}
    for dtype, widths in itertools.product(("f8", "f4", "i8", "u1"), ((), (0,), (3,), (2, 2))):
        shape = (int(random.choice([0, 1, 256, 512, random.integers(5000)])), *widths)
        data = random.bytes(int(np.prod(shape)) * np.dtype(dtype).itemsize)
        arrays[f"{random.random()}"] = np.frombuffer(data, dtype).reshape(shape)
    packed = stored(arrays, tmp_path)
    for (name, array), whole in zip(arrays.items(), packed.load(arrays).values(), strict=True):
        start, stop = random.integers(len(array) + 3, size=2).tolist()
        rows = np.flatnonzero(random.random(len(array)) < 0.003)
        for found, expected in (
            (whole, array),
            (packed.read(name, start, stop), array[start:stop]),
            (packed.take(name, rows), array[rows]),
        ):
            assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
            assert found.tobytes() == expected.tobytes()


def test_the_layout_is_the_documented_one():
    first, second = np.arange(10_000.0).reshape(-1, 2), np.arange(7, dtype="i4")
    pieces, seal = pack.encode({"b": second, "a": first})
    data = b"".join(pieces)
    (lengths, checksums), blocks = np.frombuffer(data[:24], "<u4").reshape(3, 2).T, data[24:]
    assert seal == zlib.crc32(data[:24])
    for rows, length, crc in zip(
        (first[:4096], first[4096:], second), lengths, checksums, strict=True
    ):
        block, blocks = blocks[:length], blocks[length:]
        assert zlib.crc32(block) == crc
        assert numcodecs.Blosc().decode(block) == rows.T.tobytes()
    assert not blocks


def test_narrow_values_take_few_bytes():
    random, n = np.random.default_rng(0), 20_000
    columns = [random.integers(4, size=n), random.normal(size=n).astype("f4")]
    assert sum(map(len, pack.encode({"values": np.column_stack(columns)})[0])) < 6 * n  # of 16
    assert sum(map(len, pack.encode({"position": random.permutation(n)})[0])) < 2 * n  # of 8


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("dropped", [False, True])
def test_a_tile_comes_back_whole_without_what_follows_from_position(dropped, tmp_path):
    frame = oracles.table(90)
    frame.loc[: 3 if dropped else -1, "z"] = np.nan
    w = dw.whiten(frame, target="z", kernel=dw.Exponential(0.3, 0.1), tile_size=40, missing="drop")
    w.to_zarr(tmp_path / "w.zarr")
    layout = w._training.layout
    kept = open_store(tmp_path / "w.zarr", None).training.layout.tiles
    for found, tile, order in zip(kept, layout.tiles, layout.orders, strict=True):
        assert (found.pack.holds("row"), found.pack.holds("arrival")) == (dropped, False)
        for name, array in (tile.load().arrays | order.load(["level", "order"]).arrays).items():
            assert_array_equal(found.load().read(name), array, strict=True)
            assert_array_equal(found.read(name, 2, 9), array[2:9], strict=True)
            assert_array_equal(found.take(name, np.array([1, 5])), array[[1, 5]], strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["grid", "far off and turned", "sphere", "line", "adaptive"])
def test_the_near_blocks_of_a_tile_give_the_same_neighbours(case, tmp_path, monkeypatch):
    monkeypatch.setattr(pack, "_SPAN", 16)
    monkeypatch.setattr(pack, "_BALLS", 2)
    frame, new = oracles.table(1500), oracles.table(12, seed=1)
    options = {"kernel": dw.Exponential(0.3, 0.1), "n_neighbors": 10}
    if case == "grid":  # distances tie, also at the edge of a ball
        frame, new = (
            part.eval("lon = lon * 40 // 1\nlat = lat * 40 // 1") for part in (frame, new)
        )
        options["metric"] = "euclidean"
    elif case == "far off and turned":
        frame, new = (part.eval("lon = lon + 1e7") for part in (frame, new))
        options["kernel"] = dw.Exponential(0.3, 0.1, anisotropy=(30, 2))
    elif case == "adaptive":
        frame, options["kernel"] = frame.eval("z = sin(9 * lon) * cos(7 * lat) + z / 9"), None
    else:
        options |= {"metric": "sphere"} if case == "sphere" else {"coords": ["lon"]}
    w = dw.whiten(frame, target="z", tile_size=400, **options)
    kept = w.to_zarr(tmp_path / "w.zarr")
    layout = w._training.layout
    edges = [tile.read("row")[tile.read("coords").argmax(axis=0)] for tile in layout.tiles]
    answers, near = [], pack.StoredTile.near

    def checked(tile, embedding, points, radius):
        answers.append(rows := near(tile, embedding, points, radius))
        gaps = cdist(embedding(tile.read("coords")), points, "sqeuclidean")
        assert rows is None or set(rows) >= set(np.flatnonzero((gaps <= radius).any(axis=1)))
        return rows

    monkeypatch.setattr(pack.StoredTile, "near", checked)
    for rows in (new, frame.iloc[np.concatenate(edges)]):
        assert_array_equal(kept.transform(rows).X, w.transform(rows).X)
    assert min(len(rows) for rows in answers if rows is not None) < 100
