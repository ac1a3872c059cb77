import numpy as np
import pytest

from dask_whiten._engine.tile import routing, tiles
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
