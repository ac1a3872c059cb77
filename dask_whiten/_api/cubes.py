"""The graph that fills a cube: a shuffle into blocks, a task for each window, and a mosaic."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from .._engine.column import floats_of
from .._engine.cube import blocks, mosaic
from .._engine.cube.blocks import Axes, Cells
from .._engine.cube.plan import MOST_SERIES, STRIDE, Plan, overlap, within
from .._engine.graph.building import Array
from .._engine.graph.calls import Call
from .._engine.graph.shuffle import shuffle
from .._engine.tile.bundle import Bundle, MemoryBundle, offsets_of
from .._engine.tile.embedding import earth_centred
from .._engine.tile.partition import times_of
from .._engine.workplace import Workplace
from .._io.roles.schema import Schema
from .._model.layers.window import Scene, fill_window

_BYTES_A_CELL = 60  # on its way, in its block and in its window's result, with the margins


class Source(NamedTuple):
    """Hold one variable of a cube, which has a series for each band."""

    partitions: list[Delayed]
    read: Callable[[pd.DataFrame], np.ndarray]
    wanted: Sequence[Delayed | bool]  # flags for each partition, or one for all its cells


class Rules(NamedTuple):
    """Say what the windows are to make."""

    sphere: bool
    is_real: bool
    fills_unseen: bool  # places that a series has on no date
    as_guide: bool
    is_asked: tuple[bool, ...] = ()  # for each series


class Cube:
    """Hold the cells of some variables in blocks, from which their windows are filled."""

    def __init__(
        self, place: Workplace, axes: Axes, schema: Schema, sources: list[Source], sizes: list[int]
    ) -> None:
        """Read the ``sources``, whose partitions have these ``sizes``."""
        self._axes, n_series = axes, len(sources) * axes.n_bands
        if n_series > MOST_SERIES:
            raise ValueError(
                f"These are {n_series:,} bands, levels or targets, and {MOST_SERIES} can be filled "
                "together. Select some, and fill them in turn."
            )
        self._plans = [Plan.of(n_series, axes.n_dates, axes.lengths(axes.places))]
        while (coarser := self._plans[-1].coarser()) is not None:
            self._plans.append(coarser)
        self._job = job = place.job(_BYTES_A_CELL * len(sources) * sum(sizes))

        senders = list[Call]()
        for number, source in enumerate(sources):
            send = partial(_send, source.read, axes, schema, self._plans, number)
            parts = zip(source.partitions, source.wanted, offsets_of(sizes).tolist(), strict=False)
            for part in parts:
                senders.append(job.step("send", len(senders), send, *part))
        notes = [job.step("note", k, _note, sender) for k, sender in enumerate(senders)]
        # Workers would spill whole senders, if those had to wait for a later graph to cut them up.
        sent = senders if job.on_workers else job.run("Split", senders)
        n_bytes = 12 * len(sources) * sum(sizes)
        receivers = shuffle(job, "send", sent, blocks.n_destinations(self._plans), n_bytes=n_bytes)
        n_axes = 3 if schema.sphere else max(len(schema.coords), 2)
        done = job.run("Gather", self._gathering(receivers, n_axes) + notes)
        job.release("send")

        kept = iter(done)
        self._kept = [
            [list(itertools.islice(kept, plan.n_blocks + 1)) for _ in range(plan.n_regions)]
            for plan in self._plans
        ]
        metas = [note.meta for note in kept]
        self._times = np.zeros(axes.n_dates)
        for meta in metas:
            self._times[meta["dates"]] = [np.nan if t is None else t for t in meta["times"]]
        counts = np.reshape([meta["counts"] for meta in metas], (len(sources), -1, 2))
        #: For each variable: its wanted gaps, and those of them that have a place and a time.
        self.n_wanted, self.n_located = counts.sum(axis=1).T.tolist()

    def _gathering(self, receivers: list[tuple[Any, int]], n_axes: int) -> list[Call]:
        job, steps = self._job, list[Call]()
        for plan in self._plans:
            for region in range(plan.n_regions):
                seen = []
                for k in range(len(steps), len(steps) + plan.n_blocks):
                    steps.append(
                        job.step("block", k, blocks.gather_block, *receivers[k], plan, region)
                    )
                    seen.append(job.task("seen", k, blocks.seen_in, steps[-1]))
                arguments = *receivers[len(steps)], plan, region, n_axes, seen
                steps.append(job.step("places", len(steps), blocks.gather_places, *arguments))
        return steps

    @property
    def is_told(self) -> list[bool]:
        """Say for each variable whether another series is observed in any of its wanted gaps."""
        flags = [block.meta["is_told"] for kept in self._kept[0] for block in kept[:-1]]
        return np.any(flags, axis=0).reshape(-1, self._axes.n_bands).any(axis=1).tolist()

    @property
    def has_cells(self) -> np.ndarray:
        """Say for each (variable, band) whether it has an observed cell."""
        flags = [kept[-1].meta["has_cells"] for kept in self._kept[0]]
        return np.any(flags, axis=0).reshape(-1, self._axes.n_bands)

    @property
    def seen_share(self) -> float:
        """Return the share of the places that have an observed cell."""
        return sum(kept[-1].meta["n"] for kept in self._kept[0]) / math.prod(self._plans[0].shape)

    def filled(self, rules: Rules, asked: Sequence[int]) -> dict[int, tuple[da.Array, da.Array]]:
        """Return the mean and the variance of the ``asked`` variables, on the source's grid.

        A small cube is filled now. The windows of a large one are lazy, unless they are guides,
        which a model reads more than once.
        """
        if not asked:
            return {}
        job, n_bands = self._job, self._axes.n_bands
        is_asked = tuple(k // n_bands in asked for k in range(self._plans[0].n_series))
        windows: list[Any] = []
        for level in reversed(range(len(self._plans))):
            windows = self._windows(level, rules._replace(is_asked=is_asked), windows)
            if level or job.in_memory or rules.as_guide:
                windows = job.run("Fill" if level == 0 else "", windows)
        return {
            k: (self._joined(windows, "mean", k), self._joined(windows, "variance", k))
            for k in asked
        }

    def _windows(self, level: int, rules: Rules, coarser: list[Bundle]) -> list[Call]:
        """Return a level's steps, by region and then by block."""
        plan, job, steps = self._plans[level], self._job.scope(f"level{level}"), list[Call]()
        cuts = itertools.count()

        def cut(function: Callable[..., Any], *arguments: Any) -> Call:
            return job.task("cut", next(cuts), function, *arguments)

        def anchors(box: np.ndarray, number: int) -> list[Call]:
            wide = self._plans[level + 1]
            under = wide.regions_under(-(-box // STRIDE))
            return [
                cut(mosaic.anchors, coarser[k * plan.n_blocks + number], wide, k, box)
                for k in under
            ]

        for region, (*own, places) in enumerate(self._kept[level]):
            is_seen = np.hstack([block.meta["is_seen"] for block in own])[:, : plan.n_dates]
            for number, block in enumerate(own):
                dates, around = plan.dates(number), plan.dates_around(number, self._times, is_seen)
                holders, at = np.divmod(around, plan.block)
                beside = [
                    cut(blocks.on_dates, own[k], tuple(at[holders == k]))
                    for k in np.unique(holders)
                ]
                wider = anchors(plan.box(region), number) if coarser else []
                task = _Window(
                    plan, region, len(dates), self._times[np.append(dates, around)], rules
                )
                steps.append(job.step("window", len(steps), task, block, beside, places, wider))
        return steps

    def _joined(self, windows: list[Any], name: str, variable: int) -> da.Array:
        plan, axes = self._plans[0], self._axes
        job = self._job.scope(name)
        series = slice(variable * axes.n_bands, (variable + 1) * axes.n_bands)
        label, cuts, calls = job.name(name), itertools.count(), []
        for region in range(plan.n_regions):
            core = plan.core(region)
            regions = sorted(plan.regions_under(plan.box(region)), key=lambda k: k != region)
            for number in range(plan.n_blocks):
                pieces = []
                for k in regions:
                    cut = within(overlap(core, plan.box(k)), plan.box(k))
                    window = windows[k * plan.n_blocks + number]
                    pieces.append(
                        job.task("piece", next(cuts), mosaic.piece, window, name, series, cut)
                    )
                key = label, 0, number, *map(int, np.unravel_index(region, plan.counts))
                calls.append(Call(key, mosaic.faded, plan, tuple(regions), pieces))
        lengths = axes.n_bands, plan.n_dates, *plan.shape
        chunks = da.core.normalize_chunks((axes.n_bands, plan.block, *plan.sides), lengths)
        cells = Array.of(calls, chunks, np.empty((0,) * len(chunks)))
        order = (*axes.bands, *axes.dates, *axes.places)
        return cells.reshape(axes.lengths(order)).transpose(np.argsort(order).tolist())


def _send(
    read: Callable[[pd.DataFrame], np.ndarray],
    axes: Axes,
    schema: Schema,
    plans: list[Plan],
    number: int,
    frame: pd.DataFrame,
    is_wanted: np.ndarray,
    first_row: int,
) -> MemoryBundle:
    """Send one partition of a variable. The first variable also tells the places and the times."""
    values, is_wanted = read(frame), np.broadcast_to(is_wanted, len(frame))
    band, date, place = axes.cells(first_row + np.arange(len(frame)))
    coords = [floats_of(frame, name) for name in schema.coords]
    times = np.zeros(len(frame)) if schema.time is None else times_of(frame[schema.time])
    is_located = np.isfinite(sum(coords) + times)
    counts = [int(is_wanted.sum()), int((is_wanted & is_located).sum())]

    rows = np.flatnonzero(~np.isnan(values) | (is_wanted & is_located))
    first = np.flatnonzero((band == 0) & (date == 0) & (number == 0))
    points = np.column_stack([column[first] for column in coords])
    points = earth_centred(points) if schema.sphere else points
    if points.shape[1] == 1:
        points = np.column_stack([points, 0 * points])
    every = np.concatenate([rows, np.tile(first, points.shape[1])])
    cells = Cells(
        np.append(
            number * axes.n_bands + band[rows], np.arange(points.shape[1]).repeat(len(first))
        ),
        np.append(date[rows], np.full(points.size, -1)),
        [index[every] for index in place],
        np.append(values[rows], points.T),
    )
    sender = blocks.send(cells, plans)
    dates, at = np.unique(date, return_index=True)
    own = [None if np.isnan(time) else time for time in times[at].tolist()]
    sender.meta["note"] = {"counts": counts, "dates": dates.tolist(), "times": own}
    return sender


def _note(sender: Bundle) -> MemoryBundle:
    return MemoryBundle({}, sender.meta["note"])


@dataclasses.dataclass(frozen=True)
class _Window:
    """Fill one window, whose first ``n_dates`` dates are those of its block."""

    plan: Plan
    region: int
    n_dates: int
    times: np.ndarray
    rules: Rules

    def __call__(
        self, block: Bundle, beside: list[np.ndarray], places: Bundle, anchors: list[dict]
    ) -> MemoryBundle:
        rules, points = self.rules, places.read("points")
        values = np.concatenate([block.read("values", 0, self.n_dates), *beside]).swapaxes(0, 1)
        is_wanted = np.zeros(values.shape, bool)
        is_wanted[:, : self.n_dates] = block.read("is_wanted", 0, self.n_dates).swapaxes(0, 1)
        if not rules.fills_unseen:
            is_wanted &= places.read("is_seen")[:, None]
        coarser = mosaic.Coarser.of(anchors, points) if anchors else None
        shown, is_absent = values, np.zeros(len(values), bool)
        if coarser:
            shown, is_absent = coarser.lent(values)
        scene = Scene(shown, is_wanted, points, rules.sphere, self.times, rules.is_real)
        filled = fill_window(scene, np.flatnonzero(rules.is_asked).tolist(), rules.as_guide)
        mean, variance, size = (np.ascontiguousarray(each[:, : self.n_dates]) for each in filled)
        if coarser:
            size[is_absent] = np.inf
            shares = mosaic.coarser_shares(np.exp(size), self.plan, self.region)
            coarser.pull(mean, variance, shares, is_absent, points)
        values, is_wanted = values[:, : self.n_dates], is_wanted[:, : self.n_dates]
        is_known = ~np.isnan(values)
        if not rules.as_guide:
            mean[is_known], variance[is_known] = values[is_known], 0.0
        if self.plan.stride == 1:
            mean[~(is_known | is_wanted)] = variance[~(is_known | is_wanted)] = np.nan
        return MemoryBundle({"mean": mean, "variance": variance})
