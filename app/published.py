"""What statements, explanations and reports share: the results that they read, and the file that they write."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from pathlib import Path
from uuid import uuid4

import pyarrow as pa

from flexclear.data_lake.config.settings import Settings, load_settings
from flexclear.data_lake.errors import FlexclearError, InputError
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import WHOLE_LAKE, Reach
from flexclear.data_lake.times import show_time


class Published:
    """A market's stored results."""

    def __init__(self, folder: str | os.PathLike[str], reach: Reach = WHOLE_LAKE) -> None:
        self.folder = Path(folder)
        self.settings: Settings = load_settings(self.folder)
        self.timezone = self.settings.timezone
        self.lake = Lake(self.folder, self.timezone, reach)

    def table(self, sql: str, **parameters: object) -> pa.Table:
        """Times come in UTC: Python compares local ones by the wall clock, and confuses the hour that repeats."""
        table = self.lake.arrow(sql, parameters)
        utc = pa.timestamp("us", "UTC")
        return table.cast(pa.schema(f.with_type(utc) if pa.types.is_timestamp(f.type) else f for f in table.schema))

    def rows(self, sql: str, **parameters: object) -> list[Row]:
        return self.table(sql, **parameters).to_pylist()

    def nothing_in_span(self, label: str) -> InputError:
        [held] = self.rows("SELECT min(start) AS first, max(start) AS last FROM runs WHERE label = $label", label=label)
        first, last = (show_time(time, self.timezone) for time in held.values())
        return InputError(
            f'No interval labelled "{label}" begins in that span. Its results run from {first} to {last}.'
        )

    def labels(self) -> list[str]:
        labels = self.lake.labels()
        if not labels:
            raise InputError(f"Nothing has been cleared in {self.folder}. Use `flexclear run` or `backfill` first.")
        return labels

    def require(self, label: str) -> None:
        if label not in (labels := self.labels()):
            raise InputError(f'There are no results labelled "{label}". Give --label with one of: {", ".join(labels)}.')

    @contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        """Gives a file to fill, which takes the place of `path` only once it is whole."""
        self._refuse_own_files(path)
        staged = path.with_name(f".{path.name[:40]}.{uuid4().hex}.tmp")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield staged
            staged.replace(path)
        except OSError as error:
            raise FlexclearError(f"Could not write {path}: {error.strerror or error}. Give another --out.") from error
        finally:
            with suppress(OSError):
                staged.unlink()

    def _refuse_own_files(self, path: Path) -> None:
        target, home = path.resolve(), self.folder.resolve()
        if target.is_dir():
            raise InputError(f"{path} is a folder. Give --out a file's name.")
        patterns = [spec.path for _, specs in self.settings.sources for spec in specs]
        patterns += [network.grid for network in self.settings.networks.values()]
        patterns += [provider.source.path for provider in self.settings.providers]
        if target.is_relative_to(self.lake.path) or any(_matches(target, home, one) for one in patterns):
            raise InputError(f"{path} would be among the market's inputs, or in its lake. Give another --out.")


def _matches(target: Path, home: Path, pattern: str) -> bool:
    source = Path(os.path.normpath(home / pattern))
    if "**" in pattern:
        return fnmatch(str(target), str(source).replace(f"**{os.sep}", "*"))
    return source in (target, target.parent) or target.match(str(source))
