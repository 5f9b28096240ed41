"""Loading Great Expectations, which takes seconds and so is done only when there is something to validate."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

# Half of its import is these, for tests of distributions and their charts, which no suite of a market can hold.
_PUT_OFF = ("scipy.stats", "altair")
_LOCK = threading.Lock()


class _OnFirstUse(ModuleType):
    """Stands for a module, and imports it when anything is asked of it."""

    def __getattr__(self, name: str) -> Any:
        self.withdraw()
        return getattr(import_module(self.__name__), name)

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            sys.modules.pop(self.__name__, None)


@contextmanager
def putting_off(names: tuple[str, ...]) -> Iterator[None]:
    """Only what is imported meanwhile gets a stand-in."""
    stand_ins = [_OnFirstUse(name) for name in names]
    for one in stand_ins:
        sys.modules.setdefault(one.__name__, one)
    try:
        yield
    finally:
        for one in stand_ins:
            one.withdraw()


def great_expectations() -> Any:
    """The library, with its telemetry off."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    with _LOCK, putting_off(() if "great_expectations" in sys.modules else _PUT_OFF):
        return import_module("great_expectations")
