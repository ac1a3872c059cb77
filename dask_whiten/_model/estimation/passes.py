"""The graph of estimation: search, sample, fit, and search again if the distance has changed."""

import math
from typing import Any

import numpy as np

from ..._engine.graph import linking, tiling
from ..._engine.graph.job import Job
from ..._engine.graph.scan import Scan
from ..._engine.settings import Settings
from ..._engine.tile.schema import Schema
from ...kernels import Exponential, Kernel, changed
from ..covariance import (
    covariance_of,
    embedding_of,
    is_uncorrelated,
    kernel_from_json,
    open_parameters,
)
from ..training_set import TrainingSet
from . import advice, sampled_columns
from .choice import Problem, choose_kernel, drift
from .parameters import with_neutral_values
from .speed import guess_speed

BUDGET = 24_000  # terms, at 30 neighbours
_MOST_SEARCHES = 4
_CHAIN = 64  # tasks that wait on one another in one graph


def search_and_estimate(
    job: Job, scanned: Scan, kernel: Kernel | None, settings: Settings
) -> tuple[Kernel, list[str], Job, tiling.Layout, linking.Links]:
    """Fill in a named kernel, or for None an exponential that may be anisotropic.

    Also returns what to warn of, and the points tiled and searched under its distance, with the
    scope that holds their stages.
    """

    def search(job: Job, guess: Kernel) -> tuple[tiling.Layout, linking.Links]:
        embedding = embedding_of(guess, scanned.schema, scanned.box.mean(axis=0))
        layout = tiling.arrange(job, scanned, embedding, settings.ordering, settings.tile_size)
        return layout, linking.connect(job, layout, settings.n_neighbors, "earlier")

    if complete := _without_data(kernel, scanned.schema):
        return complete, [], job, *search(job, complete)
    problem = _pose(job, scanned, kernel, settings.n_neighbors)
    guess, number = _first_guess(problem), 0
    while True:
        number += 1
        scope = job.scope(f"pass{number}")
        layout, links = search(scope, guess)
        found, notes = _estimate(scope, problem, layout, links)
        if is_uncorrelated(found) or drift(guess, found, scanned.schema) < 1 + 1e-12:
            return found, notes, scope, layout, links
        del layout, links
        scope.release("tile", "order", "search", "link")
        is_last = number + 1 == _MOST_SEARCHES
        guess = found
        problem = problem._replace(previous=found, search="barred" if is_last else "again")


def estimate_on(
    job: Job, scanned: Scan, kernel: Kernel | None, layout: tiling.Layout, links: linking.Links
) -> tuple[Kernel, list[str]]:
    """Fill in the kernel, with neighbour sets that exist already."""
    if complete := _without_data(kernel, scanned.schema):
        return complete, []
    problem = _pose(job, scanned, kernel, links.m)._replace(search="kept")
    return _estimate(job.scope("estimate"), problem, layout, links)


def reestimate(
    job: Job,
    schema: Schema,
    box: np.ndarray,
    kernel: Kernel | None,
    previous: Kernel,
    layout: tiling.Layout,
    links: linking.Links,
    m: int,
) -> Kernel:
    """Fill in ``kernel`` again, quietly, from new values in the tiles of an earlier estimate."""
    if complete := _without_data(kernel, schema):
        return complete
    speed = float(layout.embedding.matrix[-1, -1])
    problem = Problem(kernel or Exponential(), False, schema, box, sum(layout.sizes), _budget(m))
    problem = problem._replace(speed=speed, search="kept", if_constant=previous)
    if not is_uncorrelated(previous):
        problem = problem._replace(previous=previous, search="barred")
    return _estimate(job, problem, layout, links)[0]


def _without_data(kernel: Kernel | None, schema: Schema) -> Kernel | None:
    """The complete kernel, if nothing that matters is open."""
    if kernel is not None and is_uncorrelated(kernel):
        kernel = with_neutral_values(kernel, schema)
    return None if kernel is None or open_parameters(kernel, schema) else kernel


def _budget(m: int) -> int:
    return max(BUDGET // 8, int(BUDGET * min(1.0, 30 / m) ** 2))


def _pose(job: Job, scanned: Scan, kernel: Kernel | None, m: int) -> Problem:
    template, schema = kernel or Exponential(), scanned.schema
    advice.check_estimable(template, schema, scanned.box, scanned.n_kept)
    speed = 1.0 if schema.time is None else guess_speed(job, scanned)
    return Problem(template, kernel is None, schema, scanned.box, scanned.n_kept, _budget(m), speed)


def _first_guess(problem: Problem) -> Kernel:
    """A complete kernel, for the first search and the first fit of a wide design."""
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


def _estimate(
    job: Job, problem: Problem, layout: tiling.Layout, links: linking.Links
) -> tuple[Kernel, list[str]]:
    """The estimate is a kept step, so a resumed run neither repeats it nor gets another."""
    schema, n_rows = problem.schema, problem.n_rows
    is_wide = schema.n_encoded > sampled_columns.MAX_FEATURES
    kernel = problem.previous or _first_guess(problem)
    # Coincident points without a nugget have no likelihood.
    TrainingSet(schema, Settings(), layout, kernel).check_repeats(job.scope("check"), links)
    # A wide design's trend needs a kernel, and its kernel a trend, so they take two turns.
    for turn in range(2 if is_wide and problem.previous is None else 1):
        scope = job.scope(f"turn{turn}")
        tiles = list(zip(links.neighborhoods(scope, layout.tiles), layout.orders, strict=True))
        arguments = schema, problem.box.mean(axis=0), kernel, tiles, problem.budget, n_rows
        trend = fit_trend(scope, *arguments) if is_wide else None
        common = schema, trend, problem.budget, n_rows
        samples = [
            scope.task("terms", k, sampled_columns.sample_tile, *tile, *common)
            for k, tile in enumerate(tiles)
        ]
        (result,) = scope.run("Estimate", [scope.step("fit", 0, choose_kernel, samples, problem)])
        kernel = kernel_from_json(result.meta["kernel"])
    return kernel, result.meta["notes"]


def fit_trend(
    job: Job,
    schema: Schema,
    origin: np.ndarray,
    kernel: Kernel,
    tiles: list[tuple],
    budget: int,
    n_rows: int,
) -> Any:
    """The sums pass from tile to tile, so that only one copy of a large matrix exists."""
    sums, covariance = None, covariance_of(kernel, schema, origin)
    common = schema, covariance, max(budget, 20 * schema.n_encoded), n_rows
    for first in range(0, len(tiles), _CHAIN):
        for k in range(first, min(first + _CHAIN, len(tiles))):
            make = job.step if k + 1 in (first + _CHAIN, len(tiles)) else job.task
            sums = make("sums", k, sampled_columns.add_tile, sums, *tiles[k], *common)
        (sums,) = job.run("", [sums])  # type: ignore[list-item, assignment]
    (trend,) = job.run("", [job.step("trend", 0, sampled_columns.solve_trend, sums)])
    job.release("sums")
    return trend
