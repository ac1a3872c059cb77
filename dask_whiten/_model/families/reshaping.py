"""Letting the default kernel change with place, as far as the sites of all rows bear it out."""

import numpy as np

from ..._engine.tile.bundle import Bundle, MemoryBundle
from ..._engine.tile.field import Field
from ...kernels import Adaptive, Kernel
from ..adaptive.axes import Axes, Space
from ..adaptive.fitted import Local
from ..adaptive.knots import fit_field
from ..covariance import local_of
from ..estimation.terms import from_bundles, joined
from .sites import unpacked


def local_shapes(samples: list[Bundle], local: Local, variance: float) -> MemoryBundle:
    """The new field's arrays. The values of the terms are sites, less their trend."""
    terms, field = from_bundles(samples), local.field
    terms = terms._replace(coords=local.embedding(terms.coords))
    _, sites = unpacked(terms.values, terms.values.shape[1] // 2)
    each = [
        terms._replace(values=mean[:, None] / variance**0.5, noise=noise / variance)
        for mean, noise in zip(sites.mean.T, sites.variance.T, strict=True)
    ]
    space = Space(field.n_space, len(local.embedding.matrix) > field.n_space, field.sphere)
    found, _ = fit_field(joined(each), Axes(space, local.kinds, True), field, np.zeros(1), True)
    return MemoryBundle({name: getattr(found, name) for name in Field._fields[2:]})


def reshaped(kernel: Kernel, found: Bundle) -> Kernel:
    local = local_of(kernel)
    field = Field(*local.field[:2], *map(found.read, Field._fields[2:]))
    return Adaptive.__fitted__(kernel.get_params(), local._replace(field=field))
