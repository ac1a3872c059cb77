import numpy as np
import pytest

from dask_whiten._engine.tile import routing, tiles
from dask_whiten._engine.tile.embedding import Embedding
from tests import oracles


@pytest.mark.parametrize("name", oracles.PATTERNS)
def test_tiles_are_balanced_whatever_the_density(name):
    points, position = oracles.pattern(name, 100_000), np.arange(100_000)
    sample = tiles.sample_positions(0, 100_000, 10)
    homes = tiles.tile_of(tiles.make_plan(points[sample], sample, 40), points, position)
    sizes = np.bincount(homes)
    assert sizes.min() > 0
    assert sizes.max() < 1.6 * 2500
    assert len(sizes) < 1.5 * 40


@pytest.mark.parametrize("name", oracles.PATTERNS)
def test_new_rows_are_batched_in_boxes_within_their_tiles(name):
    embedding = Embedding(np.eye(2), np.zeros(2))
    plan = tiles.make_plan(oracles.pattern("uniform", 500), np.arange(500), 6)
    points, position = oracles.pattern(name, 20_000, 1), np.arange(20_000)
    homes = tiles.tile_of(plan, points, position)
    n_batches = -(-np.bincount(homes, minlength=6) // 1_000)
    batches = tiles.plan_batches(plan, n_batches, [(points[::3], position[::3])], embedding)
    found = tiles.tile_of(batches, points, position)
    np.testing.assert_array_equal(np.array(batches.meta["homes"])[found], homes)
    assert np.bincount(found).max() < 1_500
    areas = [np.ptp(points[found == k], axis=0).prod() for k in np.unique(found)]
    assert sum(areas) <= np.ptp(points, axis=0).prod()
    for home in np.unique(homes):
        low, high = tiles.region_of(plan, home)
        np.testing.assert_array_equal(
            ((low <= points) & (points < high)).all(axis=1), homes == home
        )


def test_the_sample_ignores_partitioning():
    edges = [0, 1, 1, 500, 513, 2000]
    pieces = [tiles.sample_positions(edges[k], edges[k + 1], 17) for k in range(5)]
    np.testing.assert_array_equal(np.concatenate(pieces), tiles.sample_positions(0, 2000, 17))


def test_relays_take_equal_shares_from_uneven_senders():
    sizes, span = [900, 0, 3, 97], routing.span_of(100)
    rows = np.split(np.arange(1000), np.cumsum(sizes)[:-1])
    senders = [routing.send({"row": row}, row % span, 100) for row in rows]
    relays = [routing.relay(senders, 0, share, span) for share in range(span)]
    assert {len(relay.read("row")) for relay in relays} == {1000 // span}
    np.testing.assert_array_equal(routing.receive(relays, 3)["row"], np.arange(3, 1000, span))
