"""Replace the content of a file all at once, and keep what else the user has set up about it."""

import contextlib
import errno
import os
import stat
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]
_NAME_IN_DRAFT = 48  # characters: at four bytes each, the draft's name still fits in 255
_WAITS = (0.01, 0.03, 0.1, 0.3)  # seconds: a virus scanner or an indexer soon lets go


class HeldOpen(PermissionError):
    """Windows replaces no file that another program has open."""


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a draft that takes the place of `path`, or of the file it links to, once it is whole."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    old = _existing(target)
    draft = target.with_name(f".{target.name[:_NAME_IN_DRAFT]}.{uuid.uuid4().hex[:8]}.part")
    # Nobody else may open the draft before it has the old file's permissions.
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_access(target, old, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _rename(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _rename(draft: Path, target: Path) -> None:
    for wait in _WAITS:
        with contextlib.suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(wait)
    try:
        draft.replace(target)
    except PermissionError as error:
        raise HeldOpen(
            f"Cannot replace {target} ({error}). Close it in any program that has it open."
        ) from error


def _existing(target: Path) -> os.stat_result | None:
    """The status of the file to replace, if any. A rename alone would replace anything."""
    if not target.parent.is_dir() or target.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: give a file in a folder that exists.")
    try:
        old = target.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(old.st_mode):
        raise OSError(f"Cannot save to {target}: it is a device, pipe or socket. Give a file.")
    if not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "Cannot save over a read-only file", str(target))
    return old


def _copy_access(target: Path, old: os.stat_result, draft: Path) -> None:
    """As far as the system lets this user: only root gives files away, and FAT has no modes."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, group)
    if hasattr(os, "listxattr"):  # access control lists are among these attributes
        with contextlib.suppress(OSError):
            for name in os.listxattr(target):
                with contextlib.suppress(OSError):
                    os.setxattr(draft, name, os.getxattr(target, name))
    with contextlib.suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))
