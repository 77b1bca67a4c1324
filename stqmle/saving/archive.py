"""The saved format: a checksummed pickle of built-in values, behind two functions.

Files name `restore` and `build` and nothing else of this package, NumPy or pandas. So those two
must stay here under these names, and everything else is free to move.
"""

from __future__ import annotations

import io
import pickle
import zlib
from typing import Any

from stqmle._version import __version__
from stqmle.errors import InputError
from stqmle.saving import plain, records

FORMAT_VERSION = 5


class _Pickler(pickle.Pickler):
    """A pickler that writes what it can take apart as a call of `build`."""

    def reducer_override(self, value: Any) -> Any:
        """Return the call that rebuilds `value`, or leave it to pickle if it is not ours."""
        parts = records.take_apart(value, dumps) or plain.take_apart(value)
        return NotImplemented if parts is None else (build, (parts[0], *parts[1]))


def build(name: str, *arguments: Any) -> Any:
    """Return the value or record that was saved under `name`."""
    if name in plain.BUILDERS:
        return plain.BUILDERS[name](*arguments)
    return records.rebuild(name, *arguments)


def dumps(value: Any) -> bytes:
    """Return a pickle in which arrays, labels and this package's records are plain values."""
    file = io.BytesIO()
    _Pickler(file, protocol=4).dump(value)
    return file.getvalue()


def reduce(value: Any) -> tuple[Any, ...]:
    """Return the ``__reduce__`` value of a model or results: `restore`, and its arguments.

    They are the format's version, the release, a checksum, and the object as bytes from `dumps`.
    """
    content = dumps(value)
    return restore, (FORMAT_VERSION, __version__, zlib.crc32(content), content)


def restore(version: int, release: str, checksum: int, content: bytes) -> Any:
    """Return the object that `reduce` saved; raise `InputError` if it is too new or damaged."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"These results were saved by stqmle {release} in format version {version}, and this "
            f"release reads versions up to {FORMAT_VERSION}. Upgrade stqmle."
        )
    if zlib.crc32(content) != checksum:
        raise InputError(
            "The saved results are damaged: their checksum does not match. Copy the file again, or "
            "fit the model again."
        )
    return pickle.loads(content)
