"""From an exponential to an adaptive kernel: first its overall parts, and then their field."""

import math
from typing import Any

import numpy as np

from ..._compute.columns import column_summary
from ..._compute.matrix import SMALLEST_PIVOT
from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.embedding import Embedding
from ..._engine.tile.field import Field, parts_of
from ..._engine.tile.spikes import spikes
from ..._io.roles.schema import Schema
from ...kernels import Adaptive, Kernel, changed, fitted_adaptive
from ..constants import (
    FEWER_NEIGHBORS,
    FEWEST_ROWS,
    FIELD_TERMS,
    HEAD,
    HEAD_SHARE,
    MAX_FEATURES,
    NEARLY_NORMAL,
    OVERALL_NEIGHBORS,
    PILOT_HEAD,
    SPIKE_EVIDENCE,
    TERM_BUDGET,
)
from .covariance import embedding_of, is_uncorrelated
from .knots import fit_field
from .likelihood import Likelihood
from .local import LocalKernel
from .overall import fit_overall
from .parts import ROUGH, Axes, Parts, Space, without_turn
from .sampling import Linked, used_targets
from .terms import SampleSize, Terms, from_bundles, joined, without_outliers

_LEAST_NUGGET = 2 * SMALLEST_PIVOT  # of the sills, so that a field with no noise needs no jitter


def overall_of(rows: Linked, summary: Kernel, embedding: Embedding) -> Bundle | None:
    """``meta['matrix']`` is a better embedding, if the neighbours should be searched again."""
    rows, schema, trend = rows.scope("overall"), rows.schema, None
    if is_uncorrelated(summary) or rows.n_rows < FEWEST_ROWS:
        return None
    if schema.n_encoded > MAX_FEATURES or (schema.n_encoded and schema.targets[1:]):
        trend = rows.trend(summary, embedding.origin, TERM_BUDGET)
    samples = rows.sample(trend, SampleSize(int(HEAD / HEAD_SHARE), OVERALL_NEIGHBORS, True))
    start, n_targets = _as_parts(schema, summary, embedding), len(used_targets(schema))
    return rows.job.small("fit", _overall, samples, start, n_targets, trend, label="Parts")


def adapted(
    rows: Linked, summary: Kernel, embedding: Embedding, overall: Bundle | None
) -> Adaptive:
    """Let the kernel of `overall_of` change with place."""
    rows, schema = rows.scope("field"), rows.schema
    start = _as_parts(schema, summary, embedding)
    local = LocalKernel.of(schema, start, is_exponential=True)
    if overall is not None:
        samples = rows.sample(overall, SampleSize(FIELD_TERMS, FEWER_NEIGHBORS))
        fitted = rows.job.small(
            "fit", _field, samples, start, len(used_targets(schema)), overall, label="Knots"
        )
        local = local._replace(
            is_single=fitted.meta["is_single"],
            has_repeats=fitted.meta["has_repeats"],
            has_spikes=overall.meta["has_spikes"],
        )
        if not overall.meta["is_exponential"] or len(fitted.read("knots")) > 1:
            local = local._replace(
                field=read_field(fitted, local.field),
                kinds=tuple(overall.meta["kinds"]),
                is_exponential=False,
                span=fitted.meta["span"],
                optimism=max(fitted.meta["optimism"], 0.0) / rows.n_rows,
                factor_optimism=max(fitted.meta["factor_optimism"], 0.0) / rows.n_rows,
            )
        if overall.meta["is_nugget_raised"]:
            nugget = min(float(overall.read("kernel")[0, 0]), 0.5)
            summary = changed(summary, nugget=max(summary.nugget or 0.0, nugget))
    return fitted_adaptive(summary.get_params(), local)


def field_bundle(field: Field, meta: dict[str, Any]) -> MemoryBundle:
    return MemoryBundle({name: getattr(field, name) for name in Field._fields[2:]}, meta)


def read_field(bundle: Bundle, like: Field) -> Field:
    return Field(*like[:2], *map(bundle.read, Field._fields[2:]))


def _as_parts(schema: Schema, summary: Kernel, embedding: Embedding) -> Parts:
    """Return the exponential, as one rough part under ``embedding``."""
    space = Space.of(schema)
    own, matrix = embedding_of(summary, schema, embedding.origin).matrix, np.eye(space.d)
    if not np.array_equal(own, embedding.matrix):
        matrix = without_turn(np.einsum("ij,jk->ik", own, np.linalg.inv(embedding.matrix)))
    nugget = summary.nugget or 0.0
    head = [max(nugget, 1e-10), max(1 - nugget, 1e-300), 0.0, 0.0]
    field = space.field(np.append(head, matrix / (summary.range or 1.0))[None])
    return Parts(Axes(space, (ROUGH,), False), field, embedding, summary.variance or 1.0)


def _one_target(terms: Terms, start: Parts, n: int, budget: int) -> tuple[Terms, np.ndarray]:
    """Return `Terms.standardized` of one target.

    Several targets share out the terms as far as the budget needs.
    """
    if n == 1:
        return terms.standardized()
    shared, stride = [], int(np.clip(n * len(terms.sets) // budget, 1, n))
    for k, column in enumerate(terms.values.T):
        own = terms._replace(values=(column - column.mean())[:, None]).take(
            slice(k % stride, None, stride)
        )
        if not len(terms.noise):  # each then has a variance of its own
            squares = Likelihood.standardized(own.head(HEAD))(start).squares
            own = own._replace(values=own.values / (np.sqrt(squares.mean()) or 1.0))
        shared.append(own)
    return joined(shared).standardized()


def _spikes(terms: Terms, embedding: Embedding) -> np.ndarray:
    return spikes(embedding(terms.coords), terms.values) > 0


def _overall(
    samples: list[Bundle], start: Parts, n_targets: int, trend: Bundle | None
) -> MemoryBundle:
    terms, gross = without_outliers(from_bundles(samples), n_targets)
    terms, scale = _one_target(terms, start, n_targets, 4 * HEAD)
    unit = scale[-1:] ** 2
    if is_cleaned := n_targets == 1 and _spikes_mislead(terms.head(2 * PILOT_HEAD), unit, start):
        terms = terms.without(_spikes(terms, start.embedding))
    fit, better, is_raised = fit_overall(terms, unit, start)
    parts, coef = fit.parameters, np.empty((0, n_targets))
    if trend is not None:
        coef = trend.read("coef")
    elif n_targets == 1:
        coef = fit.coef[1:] * scale[-1] / scale[:-1, None]
    is_simple = parts.axes.kinds == (ROUGH,) and not parts.axes.anisotropic
    meta = {
        "kinds": list(parts.axes.kinds),
        "has_spikes": bool(len(gross)) or is_cleaned,
        "is_cleaned": is_cleaned,
        "is_nugget_raised": is_raised,
        "is_exponential": bool(is_simple and not is_cleaned and parts.freedom >= NEARLY_NORMAL),
        "matrix": better and better.matrix.tolist(),
    }
    return MemoryBundle({"kernel": parts.field.kernels, "coef": coef}, meta)


def _spikes_mislead(terms: Terms, unit: np.ndarray, start: Parts) -> bool:
    """Say whether rows are predicted clearly better without the spikes among their neighbours."""
    if not (found := _spikes(terms, start.embedding)).any():
        return False
    before = Likelihood(terms, unit)(start)
    after = Likelihood(terms.without(found, keep_terms=True), unit)(start, before.coef)
    gains = (before.error**2 - after.error**2)[:, 0] / before.v
    others = gains[~found[terms.sets[:, 0]]]
    return bool(gains.sum() > 0 and others.sum() > SPIKE_EVIDENCE * np.sqrt((others**2).sum()))


def _field(samples: list[Bundle], start: Parts, n_targets: int, overall: Bundle) -> MemoryBundle:
    """``samples`` hold residuals from the trend of ``overall``."""
    terms, space = without_outliers(from_bundles(samples), n_targets)[0], start.axes.space
    (terms, scale), embedding = _one_target(terms, start, n_targets, 20 * HEAD), start.embedding
    if overall.meta["is_cleaned"]:
        terms = terms.without(_spikes(terms, embedding))
    axes, unit = Axes(space, tuple(overall.meta["kinds"]), True), scale[-1:] ** 2
    parts = Parts(axes, space.field(overall.read("kernel")), embedding, start.variance)
    coef = Likelihood(terms.head(PILOT_HEAD), unit)(parts).coef
    found, optimism, factor_optimism = fit_field(terms, unit, parts, coef)
    kernels = found.kernels.copy()
    sills = parts_of(kernels, space.d)[..., 0].sum(axis=1)
    kernels[:, 0] = np.maximum(kernels[:, 0], _LEAST_NUGGET * sills)
    low, high, _ = column_summary(embedding(terms.coords))
    some = terms.take(slice(None, None, 1 + len(terms.sets) // 1_000))
    fitted = parts.replace(field=found)
    meta = {
        "is_single": fitted.covariance.suits_singles(Likelihood(some, unit)(fitted, coef).v),
        "has_repeats": bool((terms.gaps(embedding) < -300).mean() > 0.01),
        "span": math.hypot(*(high - low)[: space.n_space]),
        "optimism": optimism / n_targets,
        "factor_optimism": factor_optimism / n_targets,
    }
    return field_bundle(found._replace(kernels=kernels), meta)
