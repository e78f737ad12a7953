"""Reading, replacing and locking files in ways that hold on Windows and on a cluster's file systems."""

import errno
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import filelock

Result = TypeVar("Result")

_PARTIAL_NAME = "checkpoint.partial"
_WAITS = [0.01 * 2**power for power in range(10)]
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
LEASE_SECONDS = 20.0


def _patiently(action: Callable[[], Result]) -> Result:
    """Windows refuses to replace a file that a reader or a virus scanner has open, or to open it meanwhile."""
    for seconds in _WAITS:
        with suppress(PermissionError):
            return action()
        time.sleep(seconds)
    return action()


def read_whole(path: Path) -> bytes:
    """The file is open only for a moment, so that it hardly keeps a run from replacing it."""
    return _patiently(path.read_bytes)


def replace_whole(path: Path, content: bytes) -> None:
    """Whatever stops this, the file is either as it was or has all of `content`."""
    partial = path.with_name(_PARTIAL_NAME)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _patiently(lambda: partial.replace(path))
    finally:
        with suppress(OSError):
            partial.unlink()
    with suppress(OSError):  # Make the renaming outlast a power cut, where the system allows.
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def lock(folder: Path) -> filelock.BaseFileLock:
    """Hold the folder, or raise `filelock.Timeout`. A killed holder leaves nothing that needs cleaning up."""
    held: filelock.BaseFileLock = filelock.FileLock(folder / "checkpoint.lock", fallback_to_soft=False)
    try:
        held.acquire(blocking=False)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        # A holder on another machine shows that it lives only by renewing its lease, so wait for one to run out.
        held = filelock.SoftFileLease(folder / "checkpoint.lease", lease_duration=LEASE_SECONDS)
        held.acquire(timeout=1.5 * LEASE_SECONDS)
    return held
