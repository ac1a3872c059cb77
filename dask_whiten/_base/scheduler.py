"""Which Dask scheduler is in use, and progress bars for what runs on it."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator
from typing import Any

import dask

_QUIET_SECONDS = 2.0
_inline = contextvars.ContextVar("inline", default=False)


def in_worker() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


@contextlib.contextmanager
def inline() -> Iterator[None]:
    """Let a task run whole jobs, on its own thread. Dask's configuration is the process's."""
    token = _inline.set(True)
    try:
        yield
    finally:
        _inline.reset(token)


def in_task() -> bool:
    return _inline.get() or in_worker()


def active_client() -> Any:
    """The client that Dask would compute on, or None. A task never waits on its own cluster."""
    scheduler = dask.config.get("scheduler", None)
    if "distributed" not in sys.modules or in_task():
        return None
    from distributed import Client

    if isinstance(scheduler, Client):
        return scheduler
    if scheduler not in (None, "distributed", "dask.distributed"):
        return None
    try:
        return Client.current()
    except ValueError:
        return None


@contextlib.contextmanager
def progress_bar(
    label: str, total: int, progress: bool | None
) -> Iterator[Callable[[], Any] | None]:
    """With ``progress=None``, show only slow stages, and only where somebody is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not label or not (progress or (progress is None and watched and not in_worker())):
        yield None
        return
    from tqdm import tqdm

    shape = "{desc:<13}{percentage:3.0f}%|{bar:24}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"
    delay = 0 if progress else _QUIET_SECONDS
    interval = 0.1 if watched else 5.0  # a log file gets a line now and then
    with tqdm(desc=label, total=total, delay=delay, bar_format=shape, mininterval=interval) as bar:
        yield bar.update


def local_callbacks(keys: set[Any], advance: Callable[[], Any] | None) -> dict[str, Any]:
    """Options for a local ``compute`` that call ``advance`` as each of ``keys`` is finished."""
    if advance is None:
        return {}
    return {"callbacks": [(None, None, None, lambda key, *_: key in keys and advance(), None)]}
