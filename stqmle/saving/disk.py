"""Writing a file whole or not at all, and naming one that cannot be read."""

from __future__ import annotations

import contextlib
import os
import pickle
import secrets
import shutil
from pathlib import Path
from typing import Any

from stqmle.errors import InputError, StqmleError


def write(results: Any, target: Any) -> None:
    """Pickle to a path or an open file. If anything fails, a file at that path stays as it was."""
    content = pickle.dumps(results, protocol=4)
    if hasattr(target, "write"):
        target.write(content)
        return
    path = Path(os.path.realpath(os.fsdecode(target)))
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_bytes(content)
        return
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(path, draft)
        os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(target)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def read(source: Any) -> Any:
    """Unpickle from a path or an open file; raise `InputError` if it holds no saved results."""
    opened = contextlib.nullcontext(source) if hasattr(source, "read") else open(source, "rb")  # noqa: SIM115
    with opened as file:
        name = getattr(file, "name", "The file")
        try:
            found = pickle.load(file)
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
    if not type(found).__module__.startswith("stqmle."):
        raise InputError(f"{name} holds a {type(found).__name__}, not results of stqmle.")
    return found
