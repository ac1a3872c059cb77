"""The order and the neighbour sets over many tiles, against brute force."""

import numpy as np
import pandas as pd
import pytest

import dask_whiten as dw
from dask_whiten._engine.graph import linking
from dask_whiten._engine.graph.job import Job
from dask_whiten._engine.graph.solving import map_neighborhoods
from dask_whiten._engine.tile import exchange, routing
from dask_whiten._engine.tile.chunks import Output
from dask_whiten._engine.tile.neighborhood import neighbor_rows
from dask_whiten._io.rows.table import ReadOptions
from tests import oracles

KERNEL = dw.Exponential(range=0.3, nugget=0.1)


def sets_of(whitened, job, links, m, sizes):
    outputs = {"sets": Output(slice(None), "int64")}
    tiles = whitened._training.layout.tiles
    return map_neighborhoods(job, links, tiles, neighbor_rows, m, outputs, sizes)["sets"].compute()


def new_sets(whitened, frame, m):
    training = whitened._training
    job, _, links, *_, sizes = training.locate(
        whitened._contents.place, *training.open_new(frame, ReadOptions()), m
    )
    return sets_of(whitened, job, links, m, sizes)


def check(whitened, points, m):
    order = whitened.graph.order.compute()
    assert sorted(order) == list(range(len(points)))
    expected = oracles.brute_neighbors(points, order, m)
    np.testing.assert_array_equal(whitened.graph.neighbors.compute(), expected)
    return order


@pytest.mark.parametrize(("tile_size", "m"), [(25, 30), (300, 12)])
@pytest.mark.parametrize("name", oracles.PATTERNS)
def test_training_and_new_points(name, tile_size, m):
    frame = oracles.table(2400 if tile_size > 100 else 900, name)
    points = frame[["lon", "lat"]].to_numpy()
    whitened = dw.whiten(
        frame, kernel=KERNEL, metric="euclidean", tile_size=tile_size, n_neighbors=m
    )
    assert len(whitened._training.layout.tiles) >= 8
    order = check(whitened, points, m)

    random, (low, high) = np.random.default_rng(1), (points.min(axis=0), points.max(axis=0))
    around = random.uniform(low - 0.2, high + 0.2, (200, 2))
    far = 1e3 * random.normal(size=(20, 2))
    queries = np.vstack([around, far, points[:100], points[:100] + 0.5, [(low + high) / 2]])
    found = new_sets(whitened, pd.DataFrame(queries, columns=["lon", "lat"]), m + 3)
    np.testing.assert_array_equal(found, oracles.brute_neighbors(points, order, m + 3, queries))


def test_points_that_span_the_globe():
    random = np.random.default_rng(0)
    lat = np.degrees(np.arcsin(random.uniform(-1, 1, 1500)))
    frame = pd.DataFrame({"lon": random.uniform(-400, 400, 1500), "lat": lat})
    frame.loc[:99, "lon"] = random.normal(180, 0.5, 100)
    frame.loc[100:199, "lat"] = random.uniform(89, 90, 100)
    train, new = frame[::2], frame[1::2]
    whitened = dw.whiten(train, kernel=dw.Exponential(900, 0.1), metric="sphere", tile_size=40)
    order = check(whitened, oracles.on_sphere(train), 30)
    expected = oracles.brute_neighbors(oracles.on_sphere(train), order, 30, oracles.on_sphere(new))
    np.testing.assert_array_equal(new_sets(whitened, new, 30), expected)


@pytest.mark.parametrize("seed", range(12))
def test_random_shapes_and_settings(seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(routing, "FAN", int(random.integers(2, 9)))  # several rounds of relays
    monkeypatch.setattr(exchange, "_ASKS_PER_TASK", 300)
    n, d, m = (int(random.integers(1, top)) for top in (900, 6, 90))
    points = np.round(random.normal(size=(n, d)) ** 3, int(random.integers(0, 4)))
    whitened = dw.whiten(
        pd.DataFrame(points),
        coords=range(d),
        kernel=KERNEL,
        n_neighbors=m,
        tile_size=int(random.integers(n // 30 + 1, n // 3 + 2)),
        ordering=["maxmin", "exact", "given"][seed % 3],
    )
    check(whitened, points, m)


@pytest.mark.parametrize("name", ["uniform", "grid", "coincident"])
def test_each_point_among_all_others(name):
    frame = oracles.table(600, name)
    whitened, job = dw.whiten(frame, kernel=KERNEL, tile_size=80), Job(None, False)
    found = sets_of(
        whitened, job, linking.connect(job, whitened._training.layout, 5, "others"), 5, (600,)
    )
    points = frame[["lon", "lat"]].to_numpy()
    nearest = oracles.brute_neighbors(points, whitened.graph.order.compute(), 6, points)
    np.testing.assert_array_equal(found, [row[row != i][:5] for i, row in enumerate(nearest)])


@pytest.mark.parametrize("options", [{}, {"ordering": "exact", "tile_size": 60}])
def test_one_tile_and_exact_are_the_textbook_order(options):
    frame = oracles.table(700, "clustered")
    order = dw.whiten(frame, kernel=KERNEL, **options).graph.order.compute()
    np.testing.assert_array_equal(order, oracles.textbook_maxmin(frame[["lon", "lat"]].to_numpy()))


def test_the_tiled_order_keeps_the_gain_of_maxmin():
    frame = oracles.table(4000)
    options = {"kernel": dw.Exponential(0.3, 1e-6), "n_neighbors": 10, "tile_size": 250}
    # Up to a constant, the sum of log v is twice the divergence from the full process.
    tiled, exact, random = (
        np.log(dw.whiten(frame, ordering=how, **options).variance.compute()).sum()
        for how in ("maxmin", "exact", "given")
    )
    assert exact < random
    assert random - tiled > 0.8 * (random - exact)


def test_a_pile_asks_few_tiles():
    frame = oracles.table(6000, "coincident")
    links = dw.whiten(frame, kernel=KERNEL, tile_size=300, n_neighbors=10).graph._linked()
    assert sum(searched.meta["offsets"][-1] for searched in links.searched) < len(frame)
