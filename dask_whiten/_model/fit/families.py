"""Checking that the targets are of the family that was asked for, and its first parameters."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..._base.checks import FAMILIES, check_choice
from ..._base.errors import count
from ..._engine.graph.job import Job
from ..._engine.graph.scan import Scan
from ..._engine.tile.bundle import Bundle
from ..._engine.tile.partition import N_EXAMPLES
from ..._engine.tile.tiles import weights_of
from ..._io.roles.schema import Schema
from ..._io.roles.training_rows import open_input, plain_names
from ..._io.rows.table import ReadOptions, Table
from ..response.base import Latent, Observed
from ..response.binomial import Binomial
from ..response.classes import Classes
from ..response.counts import Counts
from ..response.positive import Positive

_MOST_CLASSES = 100
# For each check of `_tally`: what is wrong with a row that fails it, and the remedy.
_FAULTS = {
    "negative": (
        "is negative",
        "family={family!r} takes values from 0 up. If these mean missing, list them in na_values "
        "(--na-values). Otherwise use family='normal' (--family normal).",
    ),
    "broken": (
        "is not a whole number",
        "family={family!r} takes counts. For a rate or a share, give the count with its exposure= "
        "(--exposure). For amounts, use family='positive' (--family positive).",
    ),
    "exposure": (
        "is not above 0",
        "It is the exposure, such as an area or a duration. Leave out those rows.",
    ),
    "trials": (
        "is not a whole number",
        "It is the exposure, which for family='binomial' is the number of trials.",
    ),
    "excess": (
        "is above the number of trials",
        "Name the column of trials as exposure= (--exposure). Without it, each row is one trial.",
    ),
}
_OF_EXPOSURE = ("exposure", "trials")


class Family(NamedTuple):
    """Name a latent response, as the user asks for it."""

    name: str
    exposure: Hashable | None = None
    # Gives the classes their own type back, from their names. By default it is guessed.
    labels_of: Callable[[Sequence[str]], np.ndarray] | None = None

    @classmethod
    def of(cls, family: Any = "normal", exposure: Any = None, labels_of: Any = None) -> Self | None:
        """Check the user's choice. The normal family has no latent field, and gives None."""
        check_choice("family", family, FAMILIES)
        if exposure is not None and family in ("normal", "class"):
            raise ValueError(
                "exposure= is for family='count', 'binomial' or 'positive' (--family). Pass one "
                "of those, or leave it out."
            )
        if not isinstance(exposure, str | int | np.integer | None):
            raise ValueError(f"exposure must name a column. Got a {type(exposure).__name__}.")
        return None if family == "normal" else cls(family, exposure, labels_of)

    def open(self, data: Any, reading: ReadOptions, **roles: Any) -> tuple[Table, Schema]:
        """Call `open_input`, with the exposure as the last feature."""
        targets = plain_names("target", roles.get("target"))
        if len(targets) != 1:
            raise ValueError(f"family={self.name!r} takes one target at a time.")
        if roles.get("noise") is not None:
            raise ValueError(f"noise= is for family='normal'; {self.name!r} has noise of its own.")
        if (exposure := self.exposure) in targets:
            raise ValueError(f"Column {exposure!r} is both the target and the exposure.")
        if exposure is not None:
            sampled = [name for name, _ in reading.covariates if name not in targets]
            names = dict.fromkeys((*plain_names("features", roles.get("features")), *sampled))
            roles["features"] = [*(name for name in names if name != exposure), exposure]
        return open_input(data, reading, has_classes=self.name == "class", **roles)

    def checked(self, scanned: Scan) -> Scan:
        """Refuse what the scan shows to be wrong, and number the classes in their labels' order."""
        schema = scanned.schema
        if self.exposure is not None and (schema.levels or [None])[-1]:
            raise ValueError(f"The exposure {self.exposure!r} holds text, and must hold numbers.")
        if schema.classes is None:
            return scanned
        order, at = np.argsort(self.labels(schema)), len(schema.features)
        _check_classes(schema)
        number = np.argsort(order).astype(float)
        placements = [
            each._replace(codes={**each.codes, at: number[each.codes[at].astype(np.intp)]})
            for each in scanned.placements
        ]
        schema = dataclasses.replace(schema, classes=tuple(schema.classes[k] for k in order))
        return scanned._replace(schema=schema, placements=placements)

    def labels(self, schema: Schema) -> np.ndarray:
        return (self.labels_of or guess_labels)(schema.classes or ())

    def seen(self, values: np.ndarray) -> Observed:
        """Return the targets and exposures of rows as they were read."""
        exposure = np.ones(len(values)) if self.exposure is None else values[:, -2]
        return Observed(values[:, -1], exposure)


class Tally(NamedTuple):
    faults: dict[str, tuple[int, list[tuple[int, float]]]]  # how many, and the first rows
    totals: np.ndarray  # of each class; or else of the targets and the exposures
    extremes: tuple[float, float]  # of the targets over their exposures
    weights: np.ndarray  # of each class, in total


def tallied(job: Job, tiles: list[Bundle], schema: Schema, family: Family) -> list[Tally]:
    """Raises if a target is not of the family."""
    common = family, len(schema.classes or ())
    tallies = job.gather(
        "", [job.task("tally", t, _tally, x, *common) for t, x in enumerate(tiles)]
    )
    _raise_faults(family, schema.targets[0], tallies)
    if len(idle := np.flatnonzero(sum(each.weights for each in tallies) == 0)):
        raise ValueError(
            f"sample_weight is 0 in every row of the class {(schema.classes or ())[idle[0]]!r}. "
            "Its rows would still be neighbours. Give them a weight, or leave them out."
        )
    return tallies


def _tally(tile: Bundle, family: Family, n_classes: int) -> Tally:
    (y, exposure), row = family.seen(tile.read("values")), tile.read("row")
    tests = {"negative": (y < 0, y), "exposure": (exposure <= 0, exposure)}
    if family.name in ("count", "binomial"):
        tests["broken"] = y != np.rint(y), y
    if family.name == "binomial":
        tests |= {"trials": (exposure != np.rint(exposure), exposure), "excess": (y > exposure, y)}
    faults = {}
    for name, (fails, values) in tests.items():
        first = np.flatnonzero(fails)[np.argsort(row[fails])[:N_EXAMPLES]]
        faults[name] = int(fails.sum()), [(int(row[k]), float(values[k])) for k in first]
    totals, weights = np.array([y.sum(), exposure.sum()]), np.empty(0)
    if n_classes:
        totals = np.bincount(y.astype(np.intp), minlength=n_classes)
        weights = np.bincount(y.astype(np.intp), weights_of(tile), n_classes).astype(float)
    rate = y / np.where(exposure > 0, exposure, 1.0)
    return Tally(faults, totals, (float(rate.min()), float(rate.max())), weights)


def first_response(
    family: Family, schema: Schema, tallies: list[Tally], sample: Observed, n_rows: int
) -> Latent:
    """Return the response that a fit starts from. ``sample`` has some of the rows."""
    (target,), totals = schema.targets, np.sum([each.totals for each in tallies], axis=0)
    if schema.classes is not None:
        labels = family.labels(schema)
        return Classes(tuple(labels.tolist()), labels.dtype.str, totals / totals.sum())
    least, most = min(t.extremes[0] for t in tallies), max(t.extremes[1] for t in tallies)
    rate, has_exposure = float(totals[0] / totals[1]), family.exposure is not None
    if not most or least == {"positive": most, "binomial": 1.0}.get(family.name):
        times = f" times {family.exposure!r}" * (has_exposure and most > 0)
        raise ValueError(f"The target {target!r} is {most:g}{times} in every row. Check its name.")
    if family.name == "positive":
        return Positive.of(sample, most, n_rows, has_exposure)
    if family.name == "binomial":
        return Binomial(rate, has_exposure=has_exposure)
    return Counts.of(sample, rate, n_rows, has_exposure)


def _raise_faults(family: Family, target: Hashable, tallies: list[Tally]) -> None:
    for kind in sorted(tallies[0].faults, key=list(_FAULTS).index):
        problem, remedy = _FAULTS[kind]
        found = [each.faults[kind] for each in tallies]
        if total := sum(n for n, _ in found):
            first = sorted(pair for _, pairs in found for pair in pairs)[:N_EXAMPLES]
            raise ValueError(
                f"Column {family.exposure if kind in _OF_EXPOSURE else target!r} {problem} in "
                f"{count(total, 'row')}, such as row "
                f"{', '.join(f'{row} ({value!r})' for row, value in first)}. "
                + remedy.format(family=family.name)
            )


def _check_classes(schema: Schema) -> None:
    (target,), names = schema.targets, schema.classes or ()
    if len(names) < 2:
        raise ValueError(
            f"The target {target!r} has only one class, {names[0]!r}, and at least two are needed."
        )
    if len(names) > _MOST_CLASSES:
        raise ValueError(
            f"The target {target!r} has {len(names):,} classes, and the limit is {_MOST_CLASSES}. "
            "Merge the rare ones or, if it holds amounts, use SpatialRegressor."
        )


def guess_labels(names: Sequence[str]) -> np.ndarray:
    """Whole numbers or truth values if all are spelled so, and otherwise text."""
    if set(names) == {"False", "True"}:
        return np.array([name == "True" for name in names])
    try:
        numbers: Any = np.array(names, float)
    except ValueError:
        return np.array(names, object)
    if broken := [n for n, x in zip(names, numbers.tolist(), strict=True) if repr(x) == n]:
        raise ValueError(
            f"Unknown label type: continuous. The target has values such as {broken[0]}, which "
            "are no classes. Use SpatialRegressor, or turn them into whole numbers or names."
        )
    is_plain = all(name.removeprefix("-").isdigit() and name == str(int(name)) for name in names)
    return np.array(names, np.int64 if is_plain else object)
