"""A market's own expectations, from the [[expectation]] tables of its market.toml."""

import re
from typing import Any

from flexclear.data_lake.config.settings import FILE, OwnExpectation, Settings, nearest
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.schemas.input_tables import INPUT_TABLES
from flexclear.expectations.engine import Rule, Severity, expectation

# Those that judge each row by itself, with their arguments. Others would give a verdict that depends on how the rows
# were split into files, or would evaluate a query written in market.toml.
_RANGE = ("column", "min_value", "max_value", "strict_min", "strict_max")
_PAIR = ("column_A", "column_B")
_ARGUMENTS = {
    "expect_column_values_to_be_between": _RANGE,
    "expect_column_values_to_be_in_set": ("column", "value_set"),
    "expect_column_values_to_not_be_in_set": ("column", "value_set"),
    "expect_column_values_to_be_null": ("column",),
    "expect_column_values_to_not_be_null": ("column",),
    "expect_column_values_to_match_regex": ("column", "regex"),
    "expect_column_values_to_not_match_regex": ("column", "regex"),
    "expect_column_value_lengths_to_be_between": _RANGE,
    "expect_column_pair_values_to_be_equal": _PAIR,
    "expect_column_pair_values_a_to_be_greater_than_b": (*_PAIR, "or_equal"),
}
_SEVERITY: dict[str, Severity] = {"reject": "rejected", "warn": "warning", "stop": "error"}
_PYTHON_TYPES = {"text": str, "integer": int | float, "number": int | float, "flag": bool}


def own_rules(settings: Settings) -> tuple[dict[str, list[Rule]], list[Problem]]:
    """The rules by table, and a problem for each expectation that cannot be used."""
    rules: dict[str, list[Rule]] = {table: [] for table in INPUT_TABLES}
    problems = []
    for number, own in enumerate(settings.expectation, start=1):
        try:
            rules[own.table].append(_rule(own, number))
        except (ValueError, re.error) as error:
            cause = " ".join(str(error).split())
            problems.append(Problem(f"expectation[{number}]: {cause}", FILE, code="settings"))
    return rules, problems


def _rule(own: OwnExpectation, number: int) -> Rule:
    kind = re.sub(r"(?<=[a-zAB])(?=[A-Z])", "_", own.type).lower()  # the class's name will do too
    if kind not in _ARGUMENTS:
        raise ValueError(f'"{own.type}" cannot be used. The types are {", ".join(_ARGUMENTS)}.')
    arguments = dict(own.model_extra or {})
    for key in arguments.keys() - _ARGUMENTS[kind]:
        known = [*_ARGUMENTS[kind], *OwnExpectation.model_fields]
        raise ValueError(f'unknown key "{key}".{nearest(key, known) or " The keys are " + ", ".join(known)}')

    types = {column.name: column.type for column in INPUT_TABLES[own.table].columns}
    columns = [str(arguments.get(key, "")) for key in _ARGUMENTS[kind] if key.startswith("column")]
    for column in (*columns, *own.where):
        if column not in types:
            hint = nearest(column, list(types)) or f" Its columns are {', '.join(types)}."
            raise ValueError(f'the {own.table} table has no column "{column}".{hint}')
    # A value of the wrong type equals nothing, and would silently pass or fail every row.
    listed = arguments.get("value_set", [])
    if not isinstance(listed, list):
        raise ValueError("value_set must be a list, in [square brackets].")
    if kind == "expect_column_values_to_be_between":
        listed = [arguments[key] for key in ("min_value", "max_value") if key in arguments]
    for column, value in (*((columns[0], value) for value in listed), *own.where.items()):
        if not isinstance(value, _PYTHON_TYPES.get(types[column], ())):
            raise ValueError(f"{column} holds {types[column]} values, and cannot be compared with {value!r}.")
    low, high = arguments.get("min_value"), arguments.get("max_value")
    if isinstance(low, int | float) and isinstance(high, int | float) and low > high:
        raise ValueError(f"min_value, {low:g}, is above max_value, {high:g}.")
    if "regex" in arguments:
        re.compile(str(arguments["regex"]))

    bounds = ", ".join(f"{key} = {value}" for key, value in arguments.items() if not key.startswith("column"))
    wish = kind.partition("_to_")[2].replace("_", " ") + (f" ({bounds})" if bounds else "")
    title = own.message or f"The market expects {' and '.join(columns)} to {wish}."

    def explain(row: Any) -> str:
        values = ((column, getattr(row, column)) for column in columns)
        found = " and ".join(f"{column} is {_shown(value)}" for column, value in values)
        return f"{found}. {title if title[-1] in '.!?' else title + '.'}"

    if len(columns) == 2:
        arguments["ignore_row_if"] = "either_value_is_missing"
    rule = Rule(f"expectation_{number}", kind, arguments, title, explain, _SEVERITY[own.on_failure], own.where)
    expectation(rule)  # the library checks the rest, and raises ValueError
    return rule


def _shown(value: object) -> str:
    return "empty" if value is None else f"{value:g}" if isinstance(value, float) else f'"{value}"'
