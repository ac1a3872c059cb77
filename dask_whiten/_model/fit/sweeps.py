"""The sites of all rows, tile by tile. Each sweep is one halo exchange."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import warn
from ..._engine.graph import linking
from ..._engine.sampling import design_effect, mean_weight
from ..._engine.tile.bundle import Bundle, MemoryBundle, with_values
from ..._engine.tile.conditioning import Covariance
from ..._engine.tile.neighborhood import Neighborhood
from ..._engine.tile.tiles import weights_of
from ..._io.roles.schema import Schema
from ..._learners.chunks import N_FOLDS
from ...kernels import Kernel, fitted_adaptive, local_of
from ..constants import (
    FEWER_NEIGHBORS,
    FIELD_TERMS,
    KNOTS_AFTER,
    MOST_SWEEPS,
    SETTLED_SITES,
    TREND_AFTER,
)
from ..kernel import advice
from ..kernel.adaptive import field_bundle, read_field
from ..kernel.covariance import covariance_of
from ..kernel.estimation import reestimate
from ..kernel.knots import fit_field
from ..kernel.likelihood import Whitener
from ..kernel.parts import Axes, Parts, Space
from ..kernel.sampling import Linked
from ..kernel.terms import SampleSize, draw_terms, from_bundles, joined, to_bundle
from ..predict.trends import Linear, linear
from ..response.audit import audit, settled
from ..response.base import Gaussian, Latent
from ..response.quantity import Quantity
from ..response.sites import Sets, damped, movement, packed, unpacked
from .folds import Folds
from .latent_kernel import Estimate
from .latent_trends import LatentDesign

SWEEP_PASSES = {f"Sweep {number}": 0.8**number for number in range(1, 1 + MOST_SWEEPS)}


class Fields(NamedTuple):
    """Hold the latent model, as far as it is known."""

    response: Latent
    design: LatentDesign
    schema: Schema  # of the model
    kernel: Kernel
    origin: np.ndarray
    coef: np.ndarray
    folds: Folds

    @property
    def covariance(self) -> Covariance:
        return covariance_of(self.kernel, self.schema, self.origin)

    def read(self, values: np.ndarray) -> tuple[np.ndarray, Gaussian]:
        """Return the design's columns and the sites, of a tile that holds sites."""
        features, sites = unpacked(values, self.coef.shape[1])
        return self.design.columns(np.column_stack([features, sites.mean[:, 0]])), sites

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Return such a tile's values without the features, and without the trend."""
        columns, (mean, variance) = self.read(values)
        return packed(columns[:, :0], Gaussian(mean - linear(columns, self.coef), variance))


def sweep_sites(
    rows: Linked, state: Fields, found: Estimate, adapts: bool
) -> tuple[list[Bundle], Fields, list[tuple[Linear, ...]]]:
    """Turn tiles that end in the target into tiles of sites.

    Also returns the fields' trends, as fitted on the way: without each fold, and then to all rows.
    """
    job, layout, earlier = rows.job, rows.layout, rows.links
    read, n = layout.tiles, rows.n_rows
    others = linking.connect(job.scope("others"), layout, min(earlier.m, n - 1), "others")
    scope = job.scope("sweep0")
    weight = 1.0 if state.schema.weight is None else mean_weight(scope, layout)
    tiles = scope.run(
        "", [scope.step("sites", t, _first, x, state, found.v) for t, x in enumerate(read)]
    )
    for number in range(1, 1 + MOST_SWEEPS):
        last, scope = scope, job.scope(f"sweep{number}")
        hoods = enumerate(zip(others.neighborhoods(scope, tiles), read, strict=True))
        audited = n * (number > TREND_AFTER[-1])
        steps = [scope.step("sites", t, _swept, *pair, state, audited) for t, pair in hoods]
        tiles = scope.run(f"Sweep {number}", steps)
        last.release("sites")
        moved = math.sqrt(sum(tile.meta["movement"] for tile in tiles) / n)
        if number in TREND_AFTER:
            calls = enumerate(earlier.neighborhoods(scope, tiles))
            each = scope.gather(
                "Trend", [scope.task("gram", t, _grams, h, state) for t, h in calls]
            )
            by_fold = np.sum(each, axis=0) / weight
            grams = by_fold.sum(axis=0) - np.concatenate([by_fold, 0 * by_fold[:1]])
            coefs = [state.design.stepped(state.coef, gram, found.spread) for gram in grams]
            state = state._replace(coef=coefs[-1])
        if number == KNOTS_AFTER and adapts and found.are_measurements:
            steps = [
                scope.step("residuals", t, without_trend, x, state) for t, x in enumerate(tiles)
            ]
            left = layout._replace(tiles=scope.run("", steps))
            residuals = Linked(scope, state.schema.without_features(), left, earlier, rows.box)
            state = state._replace(kernel=reestimate(residuals, None, state.kernel, False))
            scope.release("residuals")
        elif number == KNOTS_AFTER and adapts:
            pairs = enumerate(zip(earlier.neighborhoods(scope, tiles), layout.orders, strict=True))
            samples = [scope.task("terms", t, _terms, *pair, state, n) for t, pair in pairs]
            fitted, local = scope.small("field", _field, samples, state), local_of(state.kernel)
            local = local._replace(field=read_field(fitted, local.field))
            state = state._replace(kernel=fitted_adaptive(state.kernel.get_params(), local))
        if audited and moved < SETTLED_SITES:
            break
    if moved > SETTLED_SITES:
        warn(advice.UNSETTLED)
    audits = [tile.meta.get("audit") for tile in tiles]
    state = state._replace(response=settled(state.response, audits, state.schema, n))
    job.release("others")
    effect = 1.0 if state.schema.weight is None else design_effect(scope, layout)
    variances = found.spread, state.covariance.variance or 1.0, effect
    trends = [state.design.trends(*pair, *variances) for pair in zip(coefs, grams, strict=True)]
    return tiles, state, trends


def _first(tile: Bundle, state: Fields, v: float) -> MemoryBundle:
    values = tile.read("values")
    trend = linear(state.design.columns(values), state.coef)
    sites = state.response.sites(
        state.response.observed(values), Gaussian(trend, np.full(trend.shape, v))
    )
    return with_values(tile, packed(values[:, :-1], sites))


def _known(hood: Neighborhood, state: Fields) -> tuple[Sets, np.ndarray, Gaussian, np.ndarray]:
    columns, sites = state.read(hood.known("values")[: hood.n_known])
    sets = Sets(hood.known("coords"), hood.neighbors)
    return sets, columns, sites, linear(columns, state.coef)


def _swept(hood: Neighborhood, read: Bundle, state: Fields, audited: int) -> MemoryBundle:
    """Move a tile's sites. ``audited`` is 0, or the number of all rows in what may be the end."""
    (sets, _, sites, trend), values = _known(hood, state), read.read("values")
    cavity = sets.cavities(state.covariance, sites, trend)
    old, seen = sites.take(slice(len(values))), state.response.observed(values)
    new = damped(old, state.response.sites(seen, cavity))
    meta: dict[str, Any] = {"movement": movement(cavity, old, new)}
    if audited and isinstance(state.response, Quantity):
        meta["audit"] = audit(state.response, seen, cavity, read.read("row"), audited)
    return with_values(hood.queries, packed(values[:, :-1], new), **meta)


def _grams(hood: Neighborhood, state: Fields) -> np.ndarray:
    """Return the products of the whitened rows, for each fold and each field."""
    (sets, columns, sites, trend), grams = _known(hood, state), []
    fold, weight = state.folds(hood.queries.read("coords")), weights_of(hood.queries)
    for k, noise in enumerate(sites.variance.T):
        design = np.column_stack(
            [state.design.of_field(columns, k), sites.mean[:, k] - trend[:, k]]
        )
        whitened = Whitener(sets.terms(design, noise))(covariance := state.covariance)[0]
        each = (fold == j for j in range(N_FOLDS))
        grams.append([state.design.gram(whitened[rows], weight[rows]) for rows in each])
    return np.swapaxes(grams, 0, 1) / covariance.variance


def _terms(hood: Neighborhood, order: Bundle, state: Fields, n_rows: int) -> MemoryBundle:
    budget = FIELD_TERMS // state.coef.shape[1]
    size = SampleSize(budget, FEWER_NEIGHBORS)
    terms = draw_terms(hood, order, state.design.schema, size, n_rows)
    return to_bundle(terms._replace(values=state.residuals(terms.values)), {})


def _field(samples: list[Bundle], state: Fields) -> MemoryBundle:
    """Let the kernel change with place. The values of the terms are sites, less their trend."""
    terms, local, variance = from_bundles(samples), local_of(state.kernel), state.kernel.variance
    _, sites = unpacked(terms.values, state.coef.shape[1])
    pairs = zip(sites.mean.T, sites.variance.T, strict=True)
    terms = joined([terms._replace(values=mean[:, None], noise=noise) for mean, noise in pairs])
    axes = Axes(Space.of(state.schema), local.kinds, True)
    parts = Parts(axes, local.field, local.embedding, variance or 1.0)
    return field_bundle(fit_field(terms, np.ones(1), parts, np.zeros((1, 1)), of_sites=True)[0], {})


def without_trend(tile: Bundle, state: Fields) -> MemoryBundle:
    return with_values(tile, state.residuals(tile.read("values")))
