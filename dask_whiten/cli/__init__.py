"""The ``dask-whiten`` command."""

import argparse
import contextlib
import io
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

from .._base.errors import diverting
from .._base.version import __version__
from .._io.credentials import hidden, scrubbed
from . import _compare, _demo, _fill, _fit, _grid, _info, _predict, _report, _run

__all__ = ["main"]

_COMMANDS = {
    "demo": _demo,
    "run": _run,
    "fit": _fit,
    "predict": _predict,
    "grid": _grid,
    "fill": _fill,
    "info": _info,
    "report": _report,
    "compare": _compare,
}


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Repeat a wrong word without its credentials. JSON may be mistyped storage options."""
        super().error(re.sub(r"""(?<!')\{\s*["'].*""", "{...}", hidden(message), flags=re.DOTALL))


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")  # the terminal may lack a name's letters
    parser = _CommandParser(
        prog="dask-whiten", description="Whiten spatially correlated data for machine learning."
    )
    parser.add_argument("--version", action="version", version=f"dask-whiten {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").splitlines()[0]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    arguments = parser.parse_args(_attached(sys.argv[1:] if argv is None else argv))
    is_debugged = bool(os.environ.get("DASK_WHITEN_TRACEBACK"))
    try:
        with (
            diverting(_show_warnings_once(), only_ours=not is_debugged),
            _terminate_as_interrupt(),
        ):
            arguments.execute(arguments)
    except KeyboardInterrupt as interrupt:
        print(f"\ndask-whiten: interrupted.{_notes(interrupt)}", file=sys.stderr)
        return 130
    except Exception as error:
        if is_debugged or not _is_plain(error):
            raise
        message = str(error) or type(error).__name__
        _say(f"error: {message}{_notes(error)}")
        return 1
    return 0


def _show_warnings_once() -> Callable[[str], None]:
    """Return what shows a warning unless it has been shown: a command may open an input twice."""
    shown: set[str] = set()

    def show(text: str) -> None:
        if text not in shown:
            shown.add(text)
            _say(f"warning: {text}")

    return show


def _attached(words: Sequence[str]) -> list[str]:
    """Join a list such as -170,50 to its flag, or argparse takes it for another flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]+,", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _is_plain(error: Exception) -> bool:
    """Say whether the message says all that a user can act on."""
    plain = ValueError | OSError | ImportError | MemoryError
    return isinstance(error, plain) or type(error).__module__.startswith(
        ("distributed", "botocore")
    )


def _notes(error: BaseException) -> str:
    return "".join(f" {note}" for note in getattr(error, "__notes__", ()))


def _say(text: str) -> None:
    print(f"dask-whiten: {scrubbed(text)}", file=sys.stderr)


@contextlib.contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Clean up as Ctrl-C does on SIGTERM, with which batch systems stop a job."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
