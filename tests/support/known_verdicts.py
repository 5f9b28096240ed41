"""Great Expectations takes a quarter of the tests' time, mostly on rules and columns that it has judged before.

So each process remembers its verdicts. A rule still goes through the library for all values that are new to it, and
whenever the outcome is kept for the Data Docs.
"""

import hashlib
from contextlib import contextmanager
from copy import deepcopy

import pytest

from flexclear.expectations import grids
from flexclear.expectations.engine import Validator

MOST_ROWS = 5_000  # longer tables are seldom seen twice
_table_failures, _grid_failures, _context = Validator.failures, grids._failures, Validator.context
_verdicts, _keeping = {}, []


def digest(*values):
    return hashlib.sha256(repr(values).encode()).digest()


def digests_of(frame):
    index = digest(frame.index.tolist())
    return {name: digest(name, index, column.dtype, column.tolist()) for name, column in frame.items()}


def key_of(rule, columns):
    named = [value for name, value in rule.arguments.items() if name.startswith("column")]
    plain = named and all(isinstance(name, str) for name in named) and "row_condition" not in rule.arguments
    read = [*named, *rule.where] if plain else columns
    return digest(rule.expectation, dict(rule.arguments), dict(rule.where), [columns.get(name) for name in read])


def table_failures(self, name, frame, rules, **how):
    if self.keep or not 0 < len(frame) <= MOST_ROWS:
        return _table_failures(self, name, frame, rules, **how)
    columns = digests_of(frame)
    keys = [key_of(rule, columns) for rule in rules]
    new = {key: rule for key, rule in zip(keys, rules, strict=True) if key not in _verdicts}
    _verdicts.update(zip(new, _table_failures(self, name, frame, list(new.values()), **how), strict=True))
    return [_verdicts[key].copy() for key in keys]


@contextmanager
def context(self):
    with _context(self) as lent:  # only one is lent at a time
        _keeping[:] = [lent] if self.keep else []
        yield lent


def grid_failures(elements, lent):
    if len(elements) > MOST_ROWS or any(lent is kept for kept in _keeping):
        return _grid_failures(elements, lent)
    key = digest(digests_of(elements))
    if key not in _verdicts:
        _verdicts[key] = _grid_failures(elements, lent)
    return deepcopy(_verdicts[key])


@pytest.fixture(scope="session", autouse=True)
def known_verdicts():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Validator, "failures", table_failures)
        patch.setattr(Validator, "context", context)
        patch.setattr(grids, "_failures", grid_failures)
        yield


@pytest.fixture
def fresh_verdicts(monkeypatch):
    """For a test of the validation's own workings."""
    monkeypatch.setattr(Validator, "failures", _table_failures)
    monkeypatch.setattr(grids, "_failures", _grid_failures)
