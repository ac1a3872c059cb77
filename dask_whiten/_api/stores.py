"""Opening and writing a store of any version, and the model that a store's contents give.

The store itself only reads and writes, so the fitting that goes with either is arranged here.
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._engine.workplace import Workplace
from .._io.paths import PathLike
from .._model.fit.linear import fitting_from_notes, linear_model
from .._model.least_squares import fit_least_squares
from .._model.predict.model import Model
from .._store.contents import Contents

if TYPE_CHECKING:
    from .._store.target import StoreTarget


def open_store(
    path: PathLike, storage_options: Mapping[str, Any] | None, allow_pickle: bool | None = False
) -> Contents:
    """Open a store lazily. If ``allow_pickle`` is None, a learner is left unread."""
    from .._legacy.stores import reader_of
    from .._store.reading import read_store
    from .._store.target import readable

    filesystem, inner, root = readable(path, storage_options)
    place = Workplace(storage_options=storage_options)
    return read_store(filesystem, inner, root, place, allow_pickle, reader=reader_of(root))


def write_whitened(target: "StoreTarget", contents: Contents, dtype: str | None = None) -> Contents:
    """Write whitened rows, with the linear model that is fitted as their chunks go by."""
    from .._store.writing import write_store

    settings = contents.training.settings
    settings = dataclasses.replace(settings, dtype=dtype or settings.dtype)
    training = dataclasses.replace(contents.training, settings=settings)
    contents = dataclasses.replace(contents, training=training)
    # A resumable job keeps its notes in files, so it takes no sample of the tiles.
    return write_store(
        target, contents, fitting_from_notes(training, not contents.origin.resumable)
    )


def stored_model(contents: Contents) -> tuple[Model, Any]:
    """Return the model, and the description of the estimator that saved it, if one did.

    Whitened rows that were stored with no model get a linear one now.
    """
    training, place = contents.training, contents.place
    if not training.schema.targets:
        raise ValueError(
            "The store has no target to predict. Whiten again with target= (--target)."
        )
    description = None
    if contents.fitted is not None:
        *parts, description = contents.fitted()
        model = Model(training, *parts)
    else:
        if contents.arrays is not None and training.context is None:
            fit = fit_least_squares(contents.arrays["X"], contents.arrays["y"], place.progress)
        else:
            schema = dataclasses.replace(training.schema, extents=())
            training = dataclasses.replace(training, schema=schema, context=None)
            fit = training.as_held().least_squares(place.job())
        model = linear_model(training, fit, training.settings.n_neighbors, place.progress)
    return dataclasses.replace(model, place=place, paths=contents.origin.paths), description
