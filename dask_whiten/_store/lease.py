"""A lock file that works on object stores too, and that a dead holder does not keep."""

import contextlib
import json
import socket
import threading
import time
import uuid
from typing import Any

import psutil
from fsspec import AbstractFileSystem

from .._io.paths import is_local

_RENEW_SECONDS, _STALE_SECONDS = 10.0, 120.0


class Lease:
    """The file names its holder, who renews it from a thread."""

    def __init__(self, filesystem: AbstractFileSystem, path: str, what: str) -> None:
        self.filesystem, self.path, self.what = filesystem, path, what
        process = psutil.Process()
        self._holder = {
            "id": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "pid": process.pid,
            "started": process.create_time(),
        }
        self._stop = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def acquire(self) -> None:
        for _ in range(3):
            try:
                self._write(create=True)
            except FileExistsError:
                holder = self._read(patience=1.0)
                if holder and _is_alive(holder):
                    raise ValueError(
                        f"Another run (process {holder['pid']} on {holder['host']}) is writing "
                        f"{self.what}. Wait for it, or choose another path. If it has died, its "
                        f"lock lapses within {_STALE_SECONDS:.0f} seconds."
                    ) from None
                with contextlib.suppress(FileNotFoundError):
                    self.filesystem.rm_file(self.path)
            else:
                self._renewer.start()
                return
        raise ValueError(f"Other runs keep taking the lock on {self.what}. Try again.")

    def is_held(self) -> bool:
        return self._read(patience=1.0).get("id") == self._holder["id"]

    def release(self) -> None:
        self._stop.set()
        self._renewer.join()
        if self.is_held():
            self.filesystem.rm_file(self.path)

    def _write(self, create: bool) -> None:
        # The length is fixed, so that renewing in place needs no free space.
        text = json.dumps({**self._holder, "renewed": f"{time.time():017.3f}"}).encode()
        if is_local(self.filesystem):
            with open(self.path, "xb" if create else "r+b") as file:
                file.write(text)
        else:
            self.filesystem.pipe_file(self.path, text, mode="create" if create else "overwrite")

    def _read(self, patience: float) -> dict[str, Any]:
        """A file that was just created may still be empty, so an unreadable one gets some time."""
        deadline = time.monotonic() + patience
        while True:
            try:
                return json.loads(self.filesystem.cat_file(self.path))
            except FileNotFoundError:
                return {}
            except ValueError:
                if time.monotonic() > deadline:
                    return {}
                time.sleep(0.05)

    def _renew(self) -> None:
        while not self._stop.wait(_RENEW_SECONDS):
            with contextlib.suppress(OSError):
                if self.is_held():
                    self._write(create=False)


def _is_alive(holder: dict[str, Any]) -> bool:
    if holder["host"] != socket.gethostname():
        return time.time() - float(holder["renewed"]) < _STALE_SECONDS
    try:
        process = psutil.Process(holder["pid"])
        same = abs(process.create_time() - holder["started"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
