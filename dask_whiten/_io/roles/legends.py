"""A raster's legend, by which new rows may name a class that training knew by its code."""

import dataclasses
import json
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np
import pandas as pd
from dask.delayed import delayed

from ..meaning import legend_of
from ..rows.clean import label, places_of, to_labels
from ..rows.table import Table

#: Pairs of a class's name and its code, as `label` spells that.
Legend = tuple[tuple[str, str], ...]


def legends_of(table: Table, features: Iterable[Hashable]) -> tuple[tuple[Hashable, Legend], ...]:
    """Return the legends of the features whose attributes name their classes."""
    found = ((name, _legend(table, name)) for name in features if name in table.categorical)
    return tuple((name, legend) for name, legend in found if legend)


def _legend(table: Table, name: Hashable) -> Legend:
    """Read CF's words, and the labels that a map of classes has where words cannot spell those."""
    attrs = table.described.get(name, {})
    stored = {} if table.grid is None else table.grid.stored.get(name, {})
    words = legend_of(attrs) or stored.get("legend", {})
    pairs = {(word, label(code)) for code, word in words.items() if code is not None}
    try:
        labels = list(json.loads(attrs.get("flag_labels", "[]")))
    except (TypeError, ValueError):  # another writer's attribute of that name
        labels = []
    if len(labels) == len(words):
        pairs |= {(str(own), label(code)) for own, code in zip(labels, words, strict=True)}
    uses = Counter(word for word, _ in pairs)
    return tuple(sorted(pair for pair in pairs if uses[pair[0]] == 1))


def with_codes(table: Table, legends: Iterable[tuple[Hashable, Legend]]) -> Table:
    """Have the input's own columns turn the names of classes into their codes."""
    own = {name: legend for name, legend in legends if name not in table.rasters}
    if not own:
        return table
    translate = partial(_coded, own)
    partitions = list(map(delayed(translate, pure=False), table.partitions))
    finish = partial(_in_turn, table.finish, translate)
    return dataclasses.replace(table, partitions=partitions, finish=finish)


def _in_turn(first: Callable, second: Callable, frame: pd.DataFrame) -> pd.DataFrame:
    return second(first(frame))


def _coded(legends: dict[Hashable, Legend], frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, legend in legends.items():
        column = to_labels(frame[name]).cat
        codes = np.array([*codes_of(list(column.categories), legend), None], dtype=object)
        frame[name] = to_labels(pd.Series(codes[column.codes])).array
    return frame


def codes_of(given: list[str], legend: Legend) -> list[str]:
    """Translate labels. A code stays one, and so does a label that the legend lacks.

    A CF word has underscores for spaces, so either matches.
    """
    names, codes = zip(*legend, strict=True)
    as_given = places_of(given, names)
    as_words = places_of([re.sub(r"\s+", "_", each.strip()) for each in given], names)
    places = np.where(as_given < 0, as_words, as_given)
    return [
        each if each in codes or place < 0 else codes[place]
        for each, place in zip(given, places, strict=True)
    ]
