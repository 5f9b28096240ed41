"""The lake's format, and the migrations that raise it.

Adding a column or a table keeps the format. Any other change of form appends a migration to MIGRATIONS. If the new
format only allows more, that is `_unchanged`: a lake then keeps its format until a writer makes use of the new one.

A migration writes its files into `migration-<format>/`, and leaves the lake as it is. Replacing `lake.json` is the
commit point. Whoever opens the lake after a kill starts again if that was not reached, and else finishes moving the
files into place.
"""

import json
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyarrow as pa
from filelock import Timeout

from flexclear.data_lake.errors import FlexclearError, InputError
from flexclear.data_lake.store.locks import format_lock, writers_locks
from flexclear.data_lake.store.parts import replacing, sync, writing_to

# Takes the lake, which it only reads, and an empty folder. It writes each new or changed file into that folder, under
# the path that it has in the lake, and returns the lake's files and folders that are to go.
Migration = Callable[[Path, Path], Iterable[Path]]


def _unchanged(lake: Path, aside: Path) -> Iterable[Path]:
    return ()


MIGRATIONS: list[Migration] = [_unchanged]  # from format 1 to 2, from 2 to 3, …
WITH_BUNDLES = 2  # format 1 has a file for each part of the inputs

WRITERS_WAIT_SECONDS = 60.0
_POLL_SECONDS = 0.1
_MARKER = "lake.json"
_FILES, _OBSOLETE = "files", "obsolete.json"  # in a migration's folder


def current_format() -> int:
    return 1 + len(MIGRATIONS)


def oldest_usable_format() -> int:
    """A lake of this format or a later one needs no migration."""
    return max((target for target, one in enumerate(MIGRATIONS, start=2) if one is not _unchanged), default=1)


def stored_format(lake: Path) -> int:
    """A lake that does not exist yet has the oldest usable format. One of a newer format than is known is refused."""
    marker, current = lake / _MARKER, current_format()
    # Once a format must be migrated, a writer stores the marker before anything else.
    needed = oldest_usable_format() > 1 and any(lake.glob("*/**/*.parquet"))
    try:
        found = int(json.loads(marker.read_bytes())["format"])
        if found < 1:
            raise ValueError(f"there is no format {found}")
    except (OSError, ValueError, KeyError, TypeError, OverflowError) as error:
        if isinstance(error, FileNotFoundError) and not needed:
            return oldest_usable_format()
        raise InputError(
            f"{marker} cannot be read ({error}). Restore it. It holds the format that the lake was stored in, "
            'such as {"format": 1}.'
        ) from None
    if found > current:
        raise InputError(
            f"The lake in {lake} has format {found}, and this flexclear knows formats up to {current}. "
            "Upgrade flexclear to use it. Nothing was changed."
        )
    return found


@contextmanager
def in_current_format(lake: Path, *, mark: bool = True) -> Iterator[None]:
    """Waits for a migration that is running, and keeps one from starting. Marks a new lake with its format."""
    with writing_to(lake), format_lock(lake):
        if (found := stored_format(lake)) < oldest_usable_format():
            raise FlexclearError(f"The lake in {lake} has format {found}. Open it again, so that it is migrated.")
        if mark and not (lake / _MARKER).exists():
            _mark(lake, found, lake)
        yield


def admit_writer(lake: Path) -> None:
    """For one that has just taken its own lock: a later release may have migrated the lake since it was opened."""
    with in_current_format(lake, mark=oldest_usable_format() > 1):
        pass


def raise_format(lake: Path, number: int) -> None:
    """For a writer that is about to store what only this format allows. Earlier releases then refuse the lake."""
    with in_current_format(lake):
        if stored_format(lake) < number:
            _mark(lake, number, lake)


def migrate(lake: Path, lay_out: Callable[[], None]) -> None:
    """Brings a lake to a usable format. `lay_out` then renews what follows from the declarations."""
    target = oldest_usable_format()
    waited_seconds = 0.0  # for writers: another migration may take as long as it needs
    while _is_behind(lake):
        try:
            with _alone(lake):
                _apply_migrations(lake)
        except Timeout:
            if waited_seconds >= WRITERS_WAIT_SECONDS:
                raise FlexclearError(
                    f"The lake in {lake} must be migrated to format {target}, and another process is still "
                    "writing to it. Stop that, such as `flexclear serve`, and run the command again."
                ) from None
            time.sleep(_POLL_SECONDS)
            waited_seconds += _POLL_SECONDS
            continue
        except (OSError, pa.ArrowException) as error:
            raise FlexclearError(
                f"The lake in {lake} must be migrated to format {target}, which failed: {error}. Nothing "
                "that was stored is lost. If it is read-only, open a copy that can be written. If the disk is full, "
                "free some space and run the command again."
            ) from error
        lay_out()
        with format_lock(lake):  # another that opened the lake meanwhile may be reading it
            shutil.rmtree(_aside(lake, target), ignore_errors=True)
        return


def _is_behind(lake: Path) -> bool:
    found = stored_format(lake)
    return found < oldest_usable_format() or _aside(lake, found).exists()


def _aside(lake: Path, target: int) -> Path:
    return lake / f"migration-{target}"


@contextmanager
def _alone(lake: Path) -> Iterator[None]:
    """Waits for another migration, but never for a writer, which may itself be waiting for the format's lock."""
    with ExitStack() as held:
        held.enter_context(format_lock(lake))
        for lock in writers_locks(lake):
            held.enter_context(lock.acquire(timeout=0))
        yield


def _apply_migrations(lake: Path) -> None:
    found = stored_format(lake)
    _move_into_place(lake, _aside(lake, found))
    for target, migration in enumerate(MIGRATIONS[found - 1 :], start=found + 1):
        if migration is _unchanged:
            continue
        shutil.rmtree(_aside(lake, found), ignore_errors=True)
        aside, found = _aside(lake, target), target
        _write_aside(lake, aside, migration)
        _mark(lake, target, aside)
        _move_into_place(lake, aside)


def _write_aside(lake: Path, aside: Path, migration: Migration) -> None:
    if aside.exists():  # from a killed attempt, after which an earlier release may have written more
        shutil.rmtree(aside)
    try:
        (aside / _FILES).mkdir(parents=True)
        obsolete = [path.relative_to(lake).as_posix() for path in migration(lake, aside / _FILES)]
        (aside / _OBSOLETE).write_text(json.dumps(obsolete), encoding="utf-8")
        for path in (*aside.rglob("*"), aside, lake):
            sync(path)
    except BaseException:
        shutil.rmtree(aside, ignore_errors=True)
        raise


def _mark(lake: Path, number: int, scratch: Path) -> None:
    with replacing(lake / _MARKER, scratch) as staged:
        staged.write_bytes(json.dumps({"format": number}).encode() + b"\n")


def _move_into_place(lake: Path, aside: Path) -> None:
    """May be repeated from any point. What is obsolete goes first and once, since a new file may take its path."""
    if (listing := aside / _OBSOLETE).exists():
        for name in json.loads(listing.read_bytes()):
            if (path := lake / name).is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
            if path.parent.exists():
                sync(path.parent)
        listing.unlink()
        sync(aside)
    staged = sorted((aside / _FILES).rglob("*"))
    folders = {lake}
    for source in staged:
        target = lake / source.relative_to(aside / _FILES)
        if source.is_dir():
            target.mkdir(exist_ok=True)
            folders.add(target)
        else:
            source.replace(target)
    for folder in sorted(folders):
        sync(folder)
