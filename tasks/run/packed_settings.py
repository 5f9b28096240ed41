"""Prefect's settings on their way to a Dask worker.

Prefect writes them out for each task, and the worker reads them in again and makes two clients of the server. That is
most of what a task costs there, and takes longer than many a block. Here each side does it once.
"""

import pickle
from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache
from typing import Any

from prefect.context import SettingsContext, SyncClientContext


class PackedSettings(SettingsContext):
    """The same settings, for the context in which tasks are submitted."""

    @classmethod
    def current(cls) -> "PackedSettings":
        now = SettingsContext.get()
        assert now
        return cls(profile=now.profile, settings=now.settings)

    @cached_property
    def _packed(self) -> "_Packed":
        return _Packed(pickle.dumps(super().serialize()))

    def serialize(self, include_secrets: bool = True) -> Any:
        return self._packed if include_secrets else super().serialize(include_secrets)


class _Packed(Mapping[str, Any]):
    """The arguments of a SettingsContext. They stay bytes until the worker asks for them."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def __getitem__(self, field: str) -> Any:
        settings, client = _unpacked(self._data)
        SyncClientContext.__var__.set(client)  # until the task ends: Dask gives each a context of its own
        return getattr(settings, field)

    def __iter__(self) -> Iterator[str]:
        return iter(SettingsContext.model_fields)

    def __len__(self) -> int:
        return len(SettingsContext.model_fields)


@lru_cache(maxsize=4)
def _unpacked(data: bytes) -> tuple[SettingsContext, SyncClientContext]:
    with SettingsContext(**pickle.loads(data)) as settings:
        return settings, SyncClientContext()
