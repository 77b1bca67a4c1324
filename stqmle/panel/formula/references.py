"""Names that a formula takes from its caller, kept so that saving and loading never fail."""

from __future__ import annotations

import contextlib
import importlib
import pickle
import sys
from types import ModuleType
from typing import Any

from stqmle.errors import DataError
from stqmle.saving import archive

_ABSENT: Any = object()


class Reference:
    """A function, module or constant that a formula names.

    It is saved as the name of a module or as a pickle of its own, and restored only when a
    prediction needs it. If that fails, it is looked up by name in ``__main__``.
    """

    def __init__(self, name: str, value: Any = _ABSENT, saved: Any = None) -> None:
        self.name, self._value, self._saved = name, value, saved or {}

    def get(self, look_in_main: bool = True) -> Any:
        """Return the object, restoring it on first use after loading."""
        if self._value is _ABSENT:
            # Importing and unpickling run foreign code, which can raise anything.
            with contextlib.suppress(Exception):
                if "module" in self._saved:
                    self._value = importlib.import_module(self._saved["module"])
                elif "pickle" in self._saved:
                    self._value = pickle.loads(self._saved["pickle"])
        if self._value is not _ABSENT:
            return self._value
        if look_in_main and hasattr(sys.modules.get("__main__"), self.name):
            return getattr(sys.modules["__main__"], self.name)
        raise DataError(
            f"The formula uses {self.name!r}, which could not be restored with the saved model. "
            f"Define or import {self.name!r} at the top level of this script or notebook, as it "
            "was for the fit. Objects from an importable module are restored by themselves."
        )

    def state(self) -> dict[str, Any]:
        """Return the plain form that is given back as `saved`."""
        if self._value is _ABSENT:
            return self._saved
        if isinstance(self._value, ModuleType):
            return {"module": self._value.__name__}
        with contextlib.suppress(Exception):
            return {"pickle": archive.dumps(self._value)}
        return {}
