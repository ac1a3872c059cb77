"""The graph of estimation. A stationary kernel comes first, and an adaptive one grows out of it."""

import contextlib
import math
from typing import Any

import numpy as np

from ..._base.errors import warn
from ..._engine.tile.bundle import Bundle
from ..._engine.tile.embedding import Embedding
from ..._io.roles.schema import Schema
from ...kernels import Exponential, Kernel, changed, local_of
from ..constants import (
    LEAST_SUMMARY_RATIO,
    MANY_ROWS,
    MAX_FEATURES,
    MOST_SEARCHES,
    PARTS_SEARCHES,
    TERM_BUDGET,
)
from . import advice
from .adaptive import adapted, overall_of
from .choice import Problem, choose_kernel, drift
from .covariance import (
    adapts,
    embedding_of,
    is_uncorrelated,
    kernel_from_json,
    open_parameters,
    summary_of,
)
from .outliers import drop_outliers
from .parameters import with_neutral_values
from .sampling import Linked, draw_patches, used_targets
from .search import Search, search_until_settled
from .terms import SampleSize

_PASSES = {"Sample": 2, "Range": 1, "Parts": 2, "Knots": 2}


def estimate_kernel(search: Search, given: Kernel | None) -> Kernel:
    """Fill in the kernel, and leave ``search`` under its distance. Warns of what is doubtful."""
    template = None if adapts(given) else given
    kernel, problem = _start(search, template)
    notes: list[str] = []
    with search.job.as_one("Kernel", _PASSES) if problem else contextlib.nullcontext():
        if problem:
            kernel, notes = _stationary(search, problem, kernel)
        if adapts(given) and search.is_fixed:
            rows, origin = search.sampled, search.layout.embedding.origin
            embedding = embedding_of(kernel, rows.schema, origin)
            kernel = adapted(rows, kernel, embedding, overall_of(rows, kernel, embedding))
        elif adapts(given):
            kernel, overall = _with_parts(search, kernel)
            kernel = adapted(search.sampled, kernel, search.layout.embedding, overall)
    search.forget_samples()
    # Doubts about the exponential's range are beside the point once the kernel has outgrown it.
    is_outgrown = (local := local_of(kernel)) is not None and not local.is_exponential
    for note in notes:
        if not (is_outgrown and note in advice.ABOUT_SHAPE):
            warn(note)
    advice.check_repeats(search.rows.scope("final"), kernel)
    return kernel


def reestimate(rows: Linked, given: Kernel | None, previous: Kernel, roughly: bool) -> Kernel:
    """Fill in ``given`` again, quietly, from new values in the tiles of an earlier estimate.

    ``roughly`` stops an adaptive kernel at its exponential.
    """
    template = Exponential() if given is None or adapts(given) else given
    embedding = rows.layout.embedding
    if complete := _without_data(template, rows.schema):
        return complete
    previous, speed = summary_of(previous), float(embedding.matrix[-1, -1])
    problem = Problem(template, False, rows.schema, rows.box, rows.n_rows, _budget(rows.links.m))
    problem = problem._replace(speed=speed, search="kept", if_constant=previous)
    if not is_uncorrelated(previous):
        problem = problem._replace(previous=previous, search="barred")
    found = _estimate(rows, problem)[0]
    if roughly or not adapts(given):
        return found
    return adapted(rows, found, embedding, overall_of(rows, found, embedding))


def _start(search: Search, kernel: Kernel | None) -> tuple[Kernel, Problem | None]:
    """Search under a first kernel. Unless it is complete, also say what is to be estimated."""
    scanned, template = search.scanned, kernel or Exponential()
    schema, problem = scanned.schema, None
    if not (first := _without_data(kernel, schema)):
        advice.check_estimable(template, schema, scanned.box, scanned.n_kept)
        sizes = scanned.n_kept, _budget(search.settings.n_neighbors)
        problem = Problem(template, kernel is None, schema, scanned.box, *sizes, search.speed())
        first = _first_guess(problem)
    embedding = embedding_of(first, schema, scanned.box.mean(axis=0))
    is_round = schema.n_dimensions == 1 or (schema.is_round and schema.time is None)
    may_move = problem is not None and not is_round
    if not search.is_fixed:
        if problem and may_move and problem.is_default and scanned.n_kept >= MANY_ROWS:
            problem, embedding = _from_patches(search, problem, first, embedding)
        search.move(embedding)
    if search.outliers != "keep":
        drop_outliers(search, first)
    if not may_move:
        search.release_scan()
    if problem:
        search.connect()
        problem = problem._replace(n_rows=search.scanned.n_kept)
    return first, problem


def _from_patches(
    search: Search, problem: Problem, first: Kernel, embedding: Embedding
) -> tuple[Problem, Embedding]:
    """Let a few rows take the turns of searching and fitting. What they find is then held."""
    job, schema = search.job.scope("shape"), problem.schema
    with job.as_one("Distance", {"Patches": 2, "Range": 1, "Parts": 2}):
        scanned = draw_patches(job, search.scanned, embedding)
        targets = scanned.parts[0].read("values")[:, len(schema.features) + used_targets(schema)]
        if not np.ptp(targets, axis=0).all():
            return problem, embedding
        few = Search(job, scanned, search.settings)
        few.move(embedding)
        summary = _stationary(few, problem._replace(n_rows=scanned.n_kept), first)[0]
        summary = _with_parts(few, summary)[0]
    if is_uncorrelated(summary):
        return problem, embedding
    embedding = few.layout.embedding
    return problem._replace(previous=_under(summary, schema, embedding), search="barred"), embedding


def _stationary(search: Search, problem: Problem, first: Kernel) -> tuple[Kernel, list[str]]:
    """Return a named kernel, or an exponential that may be anisotropic; and what to warn of."""
    schema, origin = problem.schema, problem.box.mean(axis=0)

    def rows() -> Linked:
        return search.sampled if problem.is_default else search.rows

    if search.is_fixed or problem.search == "barred":
        return _estimate(rows(), problem._replace(search="kept") if search.is_fixed else problem)

    def fit(last: tuple[Kernel, list[str]], is_last: bool) -> tuple[Any, Embedding | None]:
        previous = None if last[0] is first else last[0]
        own = problem._replace(previous=previous, search="barred" if is_last else "again")
        found, notes = _estimate(rows(), own)
        is_settled = is_uncorrelated(found) or drift(last[0], found, schema) < 1 + 1e-12
        return (found, notes), None if is_settled else embedding_of(found, schema, origin)

    return search_until_settled(search.move, fit, (first, []), MOST_SEARCHES)


def _with_parts(search: Search, summary: Kernel) -> tuple[Kernel, Bundle | None]:
    """Return the exponential under the distance that the parts settle on, and `overall_of` it."""

    def fit(last: tuple[Kernel, Bundle | None], _: bool) -> tuple[Any, Embedding | None]:
        (kernel, overall), rows, embedding = last, search.sampled, search.layout.embedding
        if overall is not None:  # the rows have been searched again
            kernel = reestimate(rows, None, _under(kernel, rows.schema, embedding), True)
        overall = overall_of(rows, kernel, embedding)
        matrix = overall and overall.meta["matrix"]
        return (kernel, overall), Embedding(matrix, embedding.origin) if matrix else None

    return search_until_settled(search.move, fit, (summary, None), PARTS_SEARCHES)


def _under(summary: Any, schema: Schema, embedding: Embedding) -> Kernel:
    """Return the exponential whose own distance is nearest to that of ``embedding``."""
    matrix, changes, unit = embedding.matrix, dict[str, Any](), 1.0
    if len(schema.coords) == 2 and not schema.is_round:
        _, (across, unit), (_, along) = np.linalg.svd(matrix[:2, :2])
        angle = float(np.degrees(np.arctan2(along[1], along[0])) % 180)
        changes["anisotropy"] = (
            (angle, float(across / unit)) if across > LEAST_SUMMARY_RATIO * unit else None
        )
    if schema.time is not None:
        changes["time_range"] = float(summary.range * unit / matrix[-1, -1])
    return changed(summary, **changes)


def _without_data(kernel: Kernel | None, schema: Schema) -> Kernel | None:
    """Return the complete kernel, if nothing that matters is open."""
    if kernel is not None and is_uncorrelated(kernel):
        kernel = with_neutral_values(kernel, schema)
    return None if kernel is None or open_parameters(kernel, schema) else kernel


def _budget(m: int) -> int:
    return max(TERM_BUDGET // 8, int(TERM_BUDGET * min(1.0, 30 / m) ** 2))


def _first_guess(problem: Problem) -> Kernel:
    """Return a complete kernel, for the first search and the first fit of a wide design."""
    template, schema = problem.template, problem.schema
    distance = template.range or math.hypot(*np.ptp(problem.box[:, : schema.n_space], axis=0)) / 10
    if template.range is None and template.time_range is not None:
        distance = problem.speed * template.time_range
    guesses: dict[str, Any] = {
        "range": distance,
        "nugget": 0.3,
        "time_range": (distance or 1.0) / problem.speed,
        "anisotropy": None,
        "variance": 1e200,  # so that the noise counts for nothing
    }
    return changed(template, **{n: guesses.get(n, 0.5) for n in open_parameters(template, schema)})


def _estimate(rows: Linked, problem: Problem) -> tuple[Kernel, list[str]]:
    """The estimate is a kept step, so a resumed run neither repeats it nor gets another."""
    is_wide = rows.schema.n_encoded > MAX_FEATURES
    kernel = problem.previous or _first_guess(problem)
    advice.check_repeats(rows, kernel)  # which would have no likelihood
    # A wide design's trend needs a kernel, and its kernel a trend, so they take two turns.
    for turn in range(2 if is_wide and problem.previous is None else 1):
        own = rows.scope(f"turn{turn}")
        trend = own.trend(kernel, problem.box.mean(axis=0), problem.budget) if is_wide else None
        samples = own.sample(trend, SampleSize(problem.budget))
        step = own.job.step("fit", 0, choose_kernel, samples, problem)
        (result,) = own.job.run("Range", [step])
        kernel = kernel_from_json(result.meta["kernel"])
    return kernel, result.meta["notes"]
