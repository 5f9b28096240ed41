"""A window's model for users: in Python, or as a file for another solver."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyomo.core as pyo

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.times import Time
from flexclear.flows.hosting.observer import Observer
from flexclear.published import Published
from flexclear.tasks.audit.window_model import WindowModel, current_model, stored_model
from flexclear.tasks.run.options import interval_at, run_options

# Some solvers refuse an OBJSENSE section, and all minimise without one.
_FORMATS: dict[str, tuple[str, dict[str, bool]]] = {".lp": ("lp", {}), ".mps": ("mps", {"skip_objective_sense": True})}
_LONGEST_NAME = 80  # CBC takes 100 characters, and Pyomo adds a few


def model_at(
    folder: str | Path,
    at: Time | None,
    observer: Observer,
    *,
    model: str | None,
    look_ahead: int | None,
    label: str | None,
    version: int | None,
) -> WindowModel:
    if version is not None and (model is not None or look_ahead is not None):
        raise InputError("A stored version has its own model and look-ahead. Choose it by --label and --version alone.")
    options = run_options(folder, live=True, model=model, look_ahead=look_ahead, label=label)
    if label is not None:
        Published(folder).require(label)  # a slip in it would move where the ramps start
    if version is None:
        found = current_model(options, interval_at(at, options.settings))
    else:
        found = stored_model(options, None if at is None else interval_at(at, options.settings), version)
    observer.problems(found.problems)
    for note in found.notes:
        observer.warn_once(note)
    observer.finish()
    return found


@dataclass(frozen=True)
class ModelFormat:
    name: str
    options: dict[str, bool]

    @staticmethod
    def of(path: Path) -> "ModelFormat":
        if path.suffix.lower() not in _FORMATS:
            raise InputError(f"The format of {path} cannot be told. Give --out a name that ends in .lp or .mps.")
        return ModelFormat(*_FORMATS[path.suffix.lower()])

    def write(self, model: pyo.ConcreteModel, path: Path) -> None:
        model.write(str(path), self.name, io_options={"labeler": _Labels(), **self.options})


class _Labels:
    """market[0, "town"].tso_mw["Mill", "dr-1"] becomes tso_mw(0_town_Mill_dr_1).

    Solvers take few characters in a name, so two names can come out alike. The second then gets a number.
    """

    def __init__(self) -> None:
        self._seen: Counter[str] = Counter()

    def __call__(self, component: Any) -> str:
        name = component.parent_component().local_name
        words = "_".join(map(str, (*_index(component.parent_block()), *_index(component))))
        label = f"{name}({_plain(words)[: _LONGEST_NAME - len(name)]})" if words else name
        self._seen[label] += 1
        return label if self._seen[label] == 1 else f"{label}_{self._seen[label]}"


def _plain(text: str) -> str:
    """Without accents, and with the letters of other alphabets as their code points."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9]+", "_", "".join(c if c.isascii() else f"u{ord(c):04x}" for c in letters))


def _index(component: Any) -> tuple[object, ...]:
    index = None if component is None else component.index()
    return () if index is None else index if isinstance(index, tuple) else (index,)
