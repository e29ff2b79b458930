"""Replaces a file in one step, so that nobody ever finds half of one."""

import contextlib
import errno
import glob
import hashlib
import os
import secrets
import stat
import sys
import time
from pathlib import Path

_LONGEST_NAME = 100  # In bytes. The temporary name is 18 longer, and some file systems allow 143.
_RETRY_WAITS = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # In seconds.


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Keeps the permissions of a file that it replaces. An OSError names `path`."""
    try:
        _write(Path(os.path.realpath(os.path.expanduser(path))), data)
    except OSError as error:
        cause = f"Cannot write the file ({error.strerror or error}). Mend that, or change the path"
        raise OSError(error.errno or errno.EIO, cause, os.fspath(path)) from error


def _write(path: Path, data: bytes) -> None:
    with contextlib.suppress(FileExistsError):  # Opening the file says better what is in the way.
        path.parent.mkdir(parents=True, exist_ok=True)
    name = os.fsencode(path.name)
    stem = path.name if len(name) <= _LONGEST_NAME else hashlib.sha256(name).hexdigest()[:32]
    leftovers = list(path.parent.glob(f".{glob.escape(stem)}.{'[0-9a-f]' * 8}.partial"))
    partial = path.parent / f".{stem}.{secrets.token_hex(4)}.partial"
    try:
        with open(partial, "xb", opener=lambda _, flags: _create(partial, flags, path)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except FileNotFoundError:
        if not path.exists():  # Otherwise a writer that overlapped with this one won, and tidied.
            raise
    finally:
        _remove(partial)
    for leftover in leftovers:  # A killed writer cannot remove its own.
        _remove(leftover)


def _create(partial: Path, flags: int, replaced: Path) -> int:
    """Opens a new file, which at no moment lets in anybody whom the replaced one keeps out."""
    if sys.platform == "win32" or not replaced.exists():
        return os.open(partial, flags, 0o666)
    old = replaced.stat()
    mode = old.st_mode & 0o777
    descriptor = os.open(partial, flags, mode & stat.S_IRWXU)
    with contextlib.suppress(OSError):  # Only a member may set the group, and only root the owner.
        os.fchown(descriptor, -1, old.st_gid)
        os.fchown(descriptor, old.st_uid, -1)
    if os.fstat(descriptor).st_gid != old.st_gid:
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3  # A new group gets no more than others.
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        os.fchmod(descriptor, mode)
    return descriptor


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses while a reader or a virus scanner holds either file, and so may a share."""
    for wait in _RETRY_WAITS:
        try:
            return os.replace(partial, path)
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
        time.sleep(wait)
    return os.replace(partial, path)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
