"""One progress bar for each step that a user would name, however many passes the step takes."""

import contextlib
import contextvars
import itertools
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from dask.callbacks import Callback

from .scheduler import in_worker

_QUIET_SECONDS = 2.0
_SHAPE = "{desc:<15}{percentage:3.0f}%|{bar:24}| [{elapsed}{postfix}]"


class _Step(NamedTuple):
    bar: Any
    spans: dict[str, tuple[float, float]]  # of the bar, for each pass


_step: contextvars.ContextVar[_Step | None] = contextvars.ContextVar("step", default=None)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def is_shown(progress: bool | None) -> bool:
    """Say whether to show a bar. With ``progress=None``, do so only where somebody is watching."""
    return bool(progress or (progress is None and _is_watched() and not in_worker()))


@contextlib.contextmanager
def step(label: str, progress: bool | None, passes: Mapping[str, float]) -> Iterator[None]:
    """Show one bar, which the named ``passes`` fill in turn, each by its share of the work.

    Other passes, and steps within this one, only show their names. With ``progress=None``, a quick
    step shows nothing.
    """
    if _step.get() is not None or not is_shown(progress):
        yield
        return
    from tqdm import tqdm

    ends = [end / sum(passes.values()) for end in itertools.accumulate(passes.values(), initial=0)]
    options: dict[str, Any] = {
        "delay": 0 if progress else _QUIET_SECONDS,
        "mininterval": 0.1 if _is_watched() else 5.0,  # a log file gets a line now and then
    }
    with tqdm(desc=label, total=1, miniters=0, bar_format=_SHAPE, **options) as bar:
        token = _step.set(_Step(bar, dict(zip(passes, itertools.pairwise(ends), strict=True))))
        try:
            yield
        finally:
            _step.reset(token)
        bar.n = 1
        bar.set_postfix_str("", refresh=False)


@contextlib.contextmanager
def progress_bar(
    label: str, total: int, progress: bool | None
) -> Iterator[Callable[[], Any] | None]:
    """Follow a pass of ``total`` tasks, each of which calls what this yields.

    Alone, it is a step.
    """
    if not label:
        yield None
        return
    with step(label, progress, {label: 1}):
        if (found := _step.get()) is None:
            yield None
            return
        bar, (start, end), done = found.bar, found.spans.get(label, (0, 0)), itertools.count(1)
        bar.set_postfix_str(label.lower() * (len(found.spans) > 1), refresh=False)
        yield lambda: bar.update(max(start + (end - start) * min(next(done) / total, 1) - bar.n, 0))


def counting(keys: set[Any], advance: Callable[[], Any] | None) -> Any:
    """Return a context in which a local ``compute`` calls ``advance`` after each of ``keys``."""
    if advance is None:
        return contextlib.nullcontext()
    return Callback(posttask=lambda key, *_: key in keys and advance())
