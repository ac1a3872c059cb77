"""Trying a request again when the storage is busy or a connection drops."""

import errno
import io
import re
import time
from collections.abc import Callable
from functools import partial
from typing import IO, Any, TypeVar

from .credentials import scrubbed

Result = TypeVar("Result")

# These come on top of the quick retries of the file system's own library.
_WAITS, _GIVE_UP_SECONDS = (0.1, 0.5, 2.0, 5.0, 10.0), 30.0
_STATUSES = {408, 429, 500, 502, 503, 504}
_NUMBERS = {errno.EAGAIN, errno.EBUSY, errno.ENETRESET, errno.ETIMEDOUT}
# The HTTP libraries are optional, and their errors share no base class, so they go by name.
_DROPPED = re.compile(r"Connection\w*Error|Timeout|Disconnected|IncompleteRead|PayloadError")


def retried(request: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Make a request that does no harm if it is made twice. Its errors show no credentials."""
    try:
        return _patiently(partial(request, *arguments, **options))
    except Exception as error:
        if (safe := _without_credentials(error)) is None:
            raise
    raise safe  # outside the handler, so that it does not refer to the first error


def _patiently(request: Callable[[], Result]) -> Result:
    deadline = time.monotonic() + _GIVE_UP_SECONDS
    for wait in _WAITS:
        try:
            return request()
        except Exception as error:
            if not may_pass(error) or time.monotonic() + wait > deadline:
                raise
        time.sleep(wait)
    return request()


def _without_credentials(error: Exception) -> Exception | None:
    """Return a stand-in for an error whose chain holds a request's credentials, or else None."""
    chain: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in chain:
        chain.append(link)
        link = link.__cause__ or link.__context__
    has_headers = any(hasattr(each, "request_info") for each in chain)  # its repr shows them
    if not has_headers and all(scrubbed(str(each)) == str(each) for each in chain):
        return None
    text = ": ".join(scrubbed(str(each)) for each in chain if str(each))
    if may_pass(error):
        return ConnectionError(text)
    kinds = (FileNotFoundError, FileExistsError, PermissionError)
    return next((kind for kind in kinds if isinstance(error, kind)), OSError)(text)


class RetriedReader(io.RawIOBase):
    """A remote file that can seek, whose reads are retried."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def readall(self) -> bytes:
        return retried(self._read_at, self._file.tell(), -1)

    def readinto(self, buffer: Any) -> int:
        data = retried(self._read_at, self._file.tell(), len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()

    def _read_at(self, start: int, size: int) -> bytes:
        self._file.seek(start)
        return self._file.read(size)


def may_pass(error: BaseException | None) -> bool:
    """Say whether the storage was busy or out of reach.

    Its library may raise no OSError for that.
    """
    if error is None:
        return False
    response = getattr(error, "response", None)
    reply = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
    status = getattr(error, "status", None) or getattr(error, "code", None)  # aiohttp has both
    statuses = [status, getattr(error, "status_code", None)]
    return (
        any(isinstance(n, int) and n in _STATUSES for n in (*statuses, reply.get("HTTPStatusCode")))
        or getattr(error, "errno", None) in _NUMBERS
        or any(_DROPPED.search(kind.__name__) for kind in type(error).__mro__)
        or may_pass(error.__cause__)
    )
