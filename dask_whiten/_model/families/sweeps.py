"""The sites of all rows, tile by tile. Each sweep is one halo exchange."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._engine.graph import linking
from ..._engine.graph.job import Job
from ..._engine.graph.tiling import Layout
from ..._engine.sampling import Subset
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.schema import Schema
from ...kernels import Kernel
from ..adaptive.passes import FIELD_TERMS
from ..covariance import covariance_of, local_of
from ..estimation.terms import draw_terms, to_bundle
from .estimate import Estimate
from .family import Family, Normal, Observed
from .lines import Design, trend_of
from .reshaping import local_shapes, reshaped
from .sites import Sets, damped, movement, packed, unpacked, with_values
from .targets import Wanted

_TREND_AFTER, _SHAPE_AFTER = (3, 6), (5,)  # sweeps
_SHAPE_NEIGHBORS = 20
_MOST_SWEEPS, _SETTLED = 20, 0.02  # the latter in standard deviations of a cavity
_CALIBRATION_ROWS = 200_000
_SALT = 0x3C6EF372FE94F82B


class State(NamedTuple):
    wanted: Wanted
    family: Family
    design: Design
    schema: Schema  # of the model
    kernel: Kernel
    origin: np.ndarray
    coef: np.ndarray

    @property
    def covariance(self) -> Covariance:
        return covariance_of(self.kernel, self.schema, self.origin)

    def read(self, values: np.ndarray) -> tuple[np.ndarray, Normal]:
        """The design's columns and the sites, of a tile that holds sites."""
        features, sites = unpacked(values, self.coef.shape[1])
        return self.design.columns(np.column_stack([features, sites.mean[:, 0]])), sites

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Such a tile's values without the features, and without the trend."""
        columns, (mean, variance) = self.read(values)
        return packed(columns[:, :0], Normal(mean - trend_of(columns, self.coef), variance))


class Swept(NamedTuple):
    tiles: list[Bundle]  # with sites
    state: State  # with the trend of all rows, and a family of one field calibrated
    grams: np.ndarray


def sweep(job: Job, layout: Layout, m: int, state: State, found: Estimate) -> Swept:
    """The layout's tiles end in the target."""
    read, n = layout.tiles, sum(layout.sizes)
    others = linking.connect(job.scope("others"), layout, min(m, n - 1), "others")
    earlier = linking.connect(job.scope("earlier"), layout, m, "earlier")
    scope = job.scope("sweep0")
    tiles = scope.run(
        "", [scope.step("sites", t, _first, x, state, found.v) for t, x in enumerate(read)]
    )
    for number in itertools.count(1):
        last, scope = scope, job.scope(f"sweep{number}")
        hoods = enumerate(zip(others.neighborhoods(scope, tiles), read, strict=True))
        steps = [scope.step("sites", t, _swept, *pair, state) for t, pair in hoods]
        tiles = scope.run(f"Sweep {number}", steps)
        last.release("sites")
        is_settled = sum(tile.meta["movement"] for tile in tiles) < n * _SETTLED**2
        if number in _TREND_AFTER:
            calls = enumerate(earlier.neighborhoods(scope, tiles))
            each = scope.gather(
                "Trend", [scope.task("gram", t, _grams, h, state) for t, h in calls]
            )
            grams = np.sum(each, axis=0)
            state = state._replace(coef=state.design.stepped(state.coef, grams, found.spread))
        if number in _SHAPE_AFTER and found.adapts:
            pairs = enumerate(zip(earlier.neighborhoods(scope, tiles), layout.orders, strict=True))
            samples = [scope.task("terms", t, _terms, *pair, state, n) for t, pair in pairs]
            kernel = state.kernel
            field = scope.small("field", local_shapes, samples, local_of(kernel), kernel.variance)
            state = state._replace(kernel=reshaped(kernel, field))
        if number == _MOST_SWEEPS or (number > _TREND_AFTER[-1] and is_settled):
            break
    family = state.family
    if state.coef.shape[1] == 1:  # otherwise see `across_folds`
        subset = Subset.about(_CALIBRATION_ROWS, n, _SALT)
        hoods = enumerate(zip(others.neighborhoods(scope, tiles), read, strict=True))
        tasks = [scope.task("held", t, _held_out, *pair, state, subset) for t, pair in hoods]
        held = list(map(np.concatenate, zip(*scope.gather("Calibrate", tasks), strict=True)))
        family = state.family.calibrated(Observed(*held[:2]), Normal(*held[2:]))
    for name in ("others", "earlier"):
        job.release(name)
    return Swept(tiles, state._replace(family=family), grams)


def _first(tile: Bundle, state: State, v: float) -> MemoryBundle:
    values = tile.read("values")
    trend = trend_of(state.design.columns(values), state.coef)
    sites = state.family.sites(state.wanted.seen(values), Normal(trend, np.full(trend.shape, v)))
    return with_values(tile, packed(values[:, :-1], sites))


def _known(hood: Neighborhood, state: State) -> tuple[Sets, np.ndarray, Normal, np.ndarray]:
    columns, sites = state.read(hood.known("values")[: hood.n_known])
    sets = Sets(hood.known("coords"), hood.neighbors)
    return sets, columns, sites, trend_of(columns, state.coef)


def _swept(hood: Neighborhood, read: Bundle, state: State) -> MemoryBundle:
    (sets, _, sites, trend), values = _known(hood, state), read.read("values")
    cavity, old = sets.cavities(state.covariance, sites, trend), sites.take(slice(len(values)))
    new = damped(old, state.family.sites(state.wanted.seen(values), cavity))
    moved = movement(cavity, old, new)
    return with_values(hood.queries, packed(values[:, :-1], new), movement=moved)


def _grams(hood: Neighborhood, state: State) -> np.ndarray:
    (sets, columns, sites, trend), grams = _known(hood, state), []
    for k, noise in enumerate(sites.variance.T):
        own = np.column_stack([state.design.of_field(columns, k), sites.mean[:, k] - trend[:, k]])
        grams.append(state.design.gram(sets.solve(state.covariance, own, noise, True)[0]))
    return np.array(grams)


def _terms(hood: Neighborhood, order: Bundle, state: State, n_rows: int) -> MemoryBundle:
    budget = FIELD_TERMS // state.coef.shape[1]
    terms = draw_terms(hood, order, state.design.schema, budget, n_rows).nearer(_SHAPE_NEIGHBORS)
    return to_bundle(terms._replace(values=state.residuals(terms.values)), {})


def _held_out(hood: Neighborhood, read: Bundle, state: State, subset: Subset) -> list[np.ndarray]:
    """Some rows and their cavities."""
    sets, _, sites, trend = _known(hood, state)
    rows = np.flatnonzero(subset.holds(read.read("position")))
    order = np.append(rows, np.arange(hood.n_known))  # copies of those rows come first
    neighbors = sets.neighbors[rows]
    sets = Sets(sets.coords[order], np.where(neighbors < 0, neighbors, neighbors + len(rows)))
    cavity = sets.cavities(state.covariance, sites.take(order), trend[order])
    return [*state.wanted.seen(read.read("values")[rows]), *cavity]
