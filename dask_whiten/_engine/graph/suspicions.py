"""Warnings about training rows that can be used, but may not be what the caller meant."""

from collections.abc import Collection, Hashable

import pyarrow as pa

from ..._base.errors import count, warn
from ..._io.rows.text import holds_numbers, lookalikes
from ..tile.schema import Schema


def warn_of_spellings(schema: Schema, declared: Collection[Hashable]) -> None:
    """Whatever the format, text may be classes that were meant as one, or numbers."""
    columns = [*zip(schema.features, schema.levels or (), strict=True)]
    columns += [(schema.targets[0], schema.classes)] if schema.classes else []
    for name, levels in columns:
        if not levels or name in declared:
            continue
        is_feature = name in schema.features
        remedy = "; if not, list the column in categorical (--categorical)" * is_feature
        if pair := lookalikes(levels):
            warn(
                f"Column {name!r} has the classes {pair[0]!r} and {pair[1]!r}, which are kept "
                f"apart. If they are one class, spell them alike{remedy}."
            )
        elif is_feature and holds_numbers(pa.array(levels, pa.string())):
            warn(
                f"Column {name!r} holds numbers as text, such as {levels[-1]!r}, so each of its "
                f"{count(len(levels), 'value')} becomes a class. If they are amounts, store them "
                f"as numbers{remedy}."
            )
