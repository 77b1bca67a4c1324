"""Writing a file whole or not at all, and naming one that cannot be read.

Results may take hours to compute, so a failed save must not destroy an earlier one. The new content
goes to a *draft* beside the file, and is renamed over it once complete. What cannot be replaced in
that way, such as a pipe or a device, is written directly.
"""

from __future__ import annotations

import contextlib
import errno
import io
import os
import pickle
import re
import secrets
import stat
from typing import Any

from stqmle.errors import InputError, StqmleError

_DESCRIPTORS = re.compile(r"/dev/fd|/proc/.+/fd")
# A file may be writable although its folder is not, it is another user's, or it is a mount point.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY)


def write(results: Any, target: Any) -> None:
    """Pickle to a path or an open file, or raise `OSError`.

    A path is treated as ``open(path, "wb")`` treats it: links are followed, and an old file keeps
    its owner and permissions, and must be writable. Unlike `open`, a failure leaves the old file
    as it was, wherever a new one can take its place.
    """
    content = pickle.dumps(results, protocol=4)
    if hasattr(target, "write"):
        _write_all(target, content)
        return
    try:
        _write_path(os.fsdecode(target), content)
    except OSError as error:  # name the user's path, and not the draft's
        raise OSError(error.errno, error.strerror, os.fspath(target)) from None


def _write_all(file: Any, content: bytes) -> None:
    """Write and flush every byte. An unbuffered file may take only some at each call."""
    rest: Any = content
    while rest:
        taken = file.write(rest)
        if taken is None and not isinstance(file, io.RawIOBase):
            break  # a writer that reports no count has taken it all
        if not taken:
            raise OSError(
                f"The file took only {len(content) - len(rest):,} of {len(content):,} bytes. Free "
                "some space, or open it in blocking mode, and save again."
            )
        rest = memoryview(rest)[taken:]
    if hasattr(file, "flush"):
        file.flush()


def _write_path(path: str, content: bytes) -> None:
    """Replace a file by a complete new one; write directly to what cannot be replaced."""
    try:
        old = os.stat(path)
    except FileNotFoundError:
        _replace(path, content, None)
        return
    if stat.S_ISREG(old.st_mode) and not _names_a_descriptor(path):
        os.close(os.open(path, os.O_WRONLY))  # a rename would ignore write protection
        try:
            _replace(path, content, old)
            return
        except OSError as error:
            if error.errno not in _CANNOT_REPLACE:
                raise
    with open(path, "wb") as file:
        file.write(content)


def _names_a_descriptor(path: str) -> bool:
    """Return whether an existing path leads to a file that is already open, as /dev/stdout does."""
    folder = os.path.realpath(os.path.dirname(path))
    if _DESCRIPTORS.fullmatch(folder):
        return True
    return os.path.islink(path) and _names_a_descriptor(os.path.join(folder, os.readlink(path)))


def _replace(path: str, content: bytes, old: os.stat_result | None) -> None:
    """Write a draft beside a path, with the owner and mode of any `old` file, and rename it."""
    path = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(path), f".{secrets.token_hex(8)}.part")
    # Permission is checked when a file is opened, so the draft must be private from the start.
    mode = 0o666 if old is None else old.st_mode & 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            new = os.fstat(file.fileno())
            if old is not None and (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
                os.chown(draft, old.st_uid, old.st_gid)
            _write_all(file, content)
            os.fsync(file.fileno())
        if old is not None:
            with contextlib.suppress(OSError):  # some file systems have no modes
                os.chmod(draft, stat.S_IMODE(old.st_mode))
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)


def read(source: Any) -> Any:
    """Unpickle from a path or an open file; raise `InputError` if it holds no saved results."""
    opened = contextlib.nullcontext(source) if hasattr(source, "read") else open(source, "rb")  # noqa: SIM115
    with opened as file:
        name = getattr(file, "name", "The file")
        try:
            loaded = pickle.load(file)
        except StqmleError as error:
            raise InputError(f"{name} cannot be loaded. {error}") from error
        except ImportError as error:
            raise InputError(
                f"{name} cannot be loaded: {error}. Install what the session that saved it had. If "
                "it had that already, the file is damaged."
            ) from error
        except Exception as error:  # a damaged pickle can fail in any way
            raise InputError(
                f"{name} is damaged or cut short, or is not a file of saved results "
                f"({type(error).__name__}: {error}). Copy it again, or fit the model again."
            ) from error
    several = loaded.values() if isinstance(loaded, dict) else loaded
    held = [loaded, *(several if isinstance(loaded, dict | list | tuple) else ())]
    if not any(type(each).__module__.startswith("stqmle.") for each in held):
        raise InputError(f"{name} holds a {type(loaded).__name__}, not results of stqmle.")
    return loaded
