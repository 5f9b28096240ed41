"""What is kept about blocks from one window to the next."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class BlockCache:
    """Results of pure functions, keyed by a fingerprint of their data.

    Only exact repeats are taken from here, so what happens to be kept saves time and never changes
    a result. Whatever the last window did not use is dropped.
    """

    def __init__(self) -> None:
        self._current: dict[Hashable, Any] = {}
        self._previous: dict[Hashable, Any] = {}

    def begin_window(self) -> None:
        self._previous, self._current = self._current, {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._current or key in self._previous

    def keep(self, key: Hashable, value: object) -> None:
        self._current[key] = value

    def recall(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._current:
            self._current[key] = self._previous[key] if key in self._previous else compute()
        return self._current[key]
