"""The kernel and the family's own parameters, from the pilot.

Where the sites have settled, the slope of their Gaussian likelihood is that of the approximate
likelihood of the data (Rasmussen and Williams, 2006, section 5.5.2). So sweeps of the sites take
turns with Fisher steps. Such steps are too short, since the sites follow, and so get momentum.
"""

from typing import NamedTuple

import numpy as np

from ..._engine.tile.embedding import Embedding
from ..._engine.tile.schema import Schema
from ...kernels import Adaptive, Kernel
from ..estimation.scoring import bounded_step
from .family import Family, Normal, Observed
from .lines import Design, trend_of
from .pilot import Pilot
from .shapes import Lengths, Named, Parts, Shape
from .sites import damped

_N_EARLIER, _N_OTHERS = 16, 20
_N_STEPS, _SEARCH_AGAIN = 40, (8, 20)
_MOMENTUM, _LONGEST_STEP, _SETTLED = 0.6, 0.7, 0.01


class Estimate(NamedTuple):
    family: Family
    kernel: Kernel
    embedding: Embedding
    coef: np.ndarray
    v: float  # a typical variance of a cavity
    spread: float  # of the fields about their trends
    adapts: bool  # the kernel is the default one


def estimate(
    pilot: Pilot,
    seen: Observed,
    family: Family,
    design: Design,
    schema: Schema,
    given: Kernel | None,
    embedding: Embedding,
) -> Estimate:
    earlier, others = pilot.linked(embedding, _N_EARLIER, _N_OTHERS)
    dense = np.flatnonzero(pilot.copy == 0)
    setting = schema, embedding, Lengths.of(others, dense, schema.n_space), family.has_nugget
    adapts = given is None or (isinstance(given, Adaptive) and given.range is None)
    shape: Shape = Parts(*setting) if adapts else Named(given, *setting)
    columns, coef, step = design.columns(pilot.values), design.centre, np.zeros(len(shape.names))
    trend = trend_of(columns, coef)
    sites = family.sites(seen, Normal(trend, np.ones(trend.shape)))
    for number in range(_N_STEPS):
        cavity = others.cavities(shape.covariance, sites, trend)
        sites = damped(sites, family.sites(seen, cavity))
        before, family = family, family.refined(seen, cavity)
        spread = float(((cavity.mean - trend) ** 2 + cavity.variance).mean())
        terms = [
            shape.terms(earlier, np.column_stack([design.of_field(columns, k), residual]), noise)
            for k, (residual, noise) in enumerate(
                zip((sites.mean - trend).T, sites.variance.T, strict=True)
            )
        ]
        coef = design.stepped(coef, np.array([design.gram(t.whitened) for t in terms]), spread)
        trend, slopes = trend_of(columns, coef), np.concatenate([t.slopes for t in terms])
        step = _step(shape, np.concatenate([t.whitened[:, -1] for t in terms]), slopes, step)
        shape = shape.moved(step)
        is_settled = number > _SEARCH_AGAIN[0] and abs(step).max(initial=0) < _SETTLED
        if is_settled and before is family:
            break
        if number in _SEARCH_AGAIN and shape.embed(slopes):
            earlier, others = pilot.linked(shape.embedding, _N_EARLIER, _N_OTHERS)
    v = float(np.median(cavity.variance[dense]))
    return Estimate(family, shape.kernel(), shape.embedding, coef, v, spread, adapts)


def _step(shape: Shape, z: np.ndarray, slopes: np.ndarray, last: np.ndarray) -> np.ndarray:
    if not len(last):
        return last
    gradient = np.einsum("ick,ic->k", slopes, np.column_stack([(z**2 - 1) / 2, z]))
    gradient -= shape.precision * shape.offset
    information = np.diag(shape.precision + 0.3)
    for part, weight in ((slopes[:, 0], 0.5), (slopes[:, 1], 1.0)):
        information += weight * np.einsum("ik,il->kl", part, part)
    low, high = (shape.bounds - shape.offset).clip(-_LONGEST_STEP, _LONGEST_STEP)
    push = _MOMENTUM * last * ((gradient * last).sum() > 0)
    return bounded_step(gradient + np.einsum("kl,l->k", information, push), information, low, high)
