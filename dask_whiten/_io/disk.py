"""What writing to a disk takes: room, privacy, forcing it there, and saying where it failed."""

import contextlib
import errno
import os
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .._base.errors import in_bytes
from .retry import may_pass

_ACCESS_LISTS = ("system.posix_acl_access", "system.nfs4_acl")
_CANNOT_FORCE = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)
_FORCED_AT_ONCE = 8


class WriteError(OSError):
    """A failed write, with a message that says where."""


@contextlib.contextmanager
def writing_to(place: str | Path, by_library: bool = False) -> Iterator[None]:
    """Name ``place`` in any error of the storage.

    ``by_library`` is for NetCDF and GDAL, whose errors for a full disk are not all OSErrors.
    """
    try:
        yield
    except WriteError:
        raise
    except Exception as error:
        is_outage = may_pass(error)
        is_librarys = by_library and not isinstance(error, ValueError | MemoryError)
        if not (is_outage or is_librarys or isinstance(error, OSError)):
            raise
        check = "that the server can be reached" if is_outage else "its free space and permissions"
        cause = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise WriteError(
            f"Writing to {place} failed: {cause}. Check {check}. No existing output was lost."
            + "".join(f" {note}" for note in getattr(error, "__notes__", ()))
        ) from error


def check_room(what: str, needs: Iterable[tuple[str, float]], remedy: str) -> None:
    """Refuse work that needs more bytes in some local paths than their disks have free."""
    needed: dict[int, float] = {}
    folders: dict[int, Path] = {}
    for path, n_bytes in needs:
        folder = next(each for each in (Path(path), *Path(path).parents) if each.exists())
        device = folder.stat().st_dev
        needed[device] = needed.get(device, 0) + n_bytes
        folders.setdefault(device, folder)
    for device, folder in folders.items():
        usage = shutil.disk_usage(folder)
        if usage.total and needed[device] > usage.free:  # some mounts state no size at all
            raise ValueError(
                f"{what} needs at least {in_bytes(needed[device])} while it is written, and the "
                f"disk of {folder} has {in_bytes(usage.free)} free. {remedy}"
            )


def make_private(folder: str) -> None:
    """Create a folder if there is none, and let only its owner into it."""
    os.makedirs(folder, stat.S_IRWXU, exist_ok=True)
    set_group_access(folder, False)


def set_group_access(folder: str, is_allowed: bool) -> None:
    """Let the folder's group in, or not. All others are kept out."""
    special = stat.S_IMODE(os.stat(folder).st_mode) & ~0o777
    with contextlib.suppress(OSError):  # some mounts have one mode for all their files
        os.chmod(folder, special | stat.S_IRWXU | (stat.S_IRWXG if is_allowed else 0))


def copy_access(old: Path, new: Path) -> None:
    """Make a new file or folder, and all in it, no more open than the old one that it replaces.

    What the old folder lacks is treated as another file or folder of the old one is.
    """
    _copy_own_access(old, new)
    if not new.is_dir():
        return
    examples = {entry.is_dir(): entry for entry in sorted(old.iterdir()) if entry.exists()}
    for entry in new.iterdir():
        model = old / entry.name
        if not model.exists() or model.is_dir() != entry.is_dir():
            model = examples.get(entry.is_dir(), old)
        if model.is_dir() == entry.is_dir():
            copy_access(model, entry)
        else:
            _copy_own_access(model, entry)


def _copy_own_access(old: Path, new: Path) -> None:
    wanted, now = old.stat(), new.stat()
    mode = stat.S_IMODE(wanted.st_mode)
    if new.is_dir():
        mode |= stat.S_IRWXU  # or it could be neither moved nor removed
    elif old.is_dir():
        mode &= 0o666
    if sys.platform == "linux":
        old_lists, new_lists = _access_lists(old), _access_lists(new)
        for name in old_lists:
            os.setxattr(new, name, os.getxattr(old, name))
        for name in new_lists - old_lists:  # one that the parent folder handed down
            os.removexattr(new, name)
    if (wanted.st_uid, wanted.st_gid) != (now.st_uid, now.st_gid):
        try:
            os.chown(new, wanted.st_uid if os.geteuid() == 0 else -1, wanted.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # those rights were another group's
    if stat.S_IMODE(new.stat().st_mode) != mode:
        with contextlib.suppress(PermissionError):  # a worker of another user wrote it
            os.chmod(new, mode)


def _access_lists(path: Path) -> set[str]:
    try:
        return set(os.listxattr(path)) & set(_ACCESS_LISTS)
    except OSError:  # this file system has none
        return set()


def force(path: str | Path) -> None:
    """Wait until a file's bytes, or a folder's names, would outlast a power cut."""
    if sys.platform == "win32" and os.path.isdir(path):
        return  # Windows cannot open a folder
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin" and os.path.isdir(path):
            import fcntl

            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # fsync leaves it all in the drive's cache
    except OSError as error:
        if error.errno not in _CANNOT_FORCE:
            raise
    finally:
        os.close(descriptor)


def force_all(path: Path) -> None:
    """Force a file, or a folder with all that it holds. A disk can merge requests made at once."""
    with ThreadPoolExecutor(_FORCED_AT_ONCE) as pool:
        list(pool.map(force, [*path.rglob("*"), path]))
