"""Running rules through Great Expectations."""

import re
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from flexclear.data_lake.columns import first_rows, group_numbers, with_columns
from flexclear.data_lake.errors import FlexclearError
from flexclear.expectations.library import great_expectations

Severity = Literal["error", "rejected", "warning"]
LISTED_ROWS = 200  # of those that fail one rule; the rest are counted
_FEW_VALUES = 5_000  # rules with no more to judge share a validation
_OF_EMPTINESS = ("expect_column_values_to_be_null", "expect_column_values_to_not_be_null")
_LACK_OF_MEMORY = re.compile(r"^[\w.]*MemoryError\b", re.MULTILINE)  # the library keeps only the text of an error
_LOCK = threading.Lock()  # contexts and batch definitions are not thread-safe
_RESULT_FORMAT = {"result_format": "COMPLETE", "return_unexpected_index_query": False, "partial_unexpected_count": 20}


@dataclass(frozen=True)
class Rule:
    """One expectation, and what to tell the user about a row that fails it."""

    code: str
    expectation: str
    arguments: Mapping[str, Any]
    title: str  # for the Data Docs
    explain: Callable[[Any], str]  # from the failing row, as a named tuple
    severity: Severity | None = None  # None: the table's own
    where: Mapping[str, str | int] = field(default_factory=dict)  # it applies to the rows with these values

    @property
    def columns(self) -> list[str]:
        """Its verdict on a row depends on these alone."""
        return [self.arguments[key] for key in self.column_keys]

    @property
    def column_keys(self) -> list[str]:
        return [key for key in self.arguments if key.startswith("column")]


@dataclass(frozen=True)
class Validation:
    """A suite's outcome, kept for the Data Docs."""

    name: str
    outcome: Any  # an ExpectationSuiteValidationResult
    # By the number of a rule, a sentence for each of its first failing rows, to show in place of their values.
    sentences: Mapping[int, Sequence[str]] = field(default_factory=dict)


def expectation(rule: Rule, number: int = 0) -> Any:
    kind = getattr(great_expectations().expectations, rule.expectation.title().replace("_", ""))
    return kind(**rule.arguments, description=rule.title, meta={"rule": number})


@contextmanager
def new_context() -> Iterator[Any]:
    """A context in memory. The library works in the one that was made last, so there is one at a time."""
    gx = great_expectations()
    from great_expectations.data_context.types.base import DataContextConfig, InMemoryStoreBackendDefaults

    with _LOCK:
        config = DataContextConfig(
            store_backend_defaults=InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
            analytics_enabled=False,
            progress_bars={"globally": False},
        )
        yield gx.get_context(project_config=config, mode="ephemeral")


class Validator:
    """With `keep`, it holds on to its validations, for the Data Docs."""

    def __init__(self, *, keep: bool = False) -> None:
        self.keep = keep
        self.validations: list[Validation] = []

    def failures(
        self, name: str, frame: pd.DataFrame, rules: Sequence[Rule], *, in_words: bool = False
    ) -> list[np.ndarray]:
        """For each rule, the index labels of the rows that fail it. `in_words` has the Data Docs explain them."""
        failed = [np.empty(0, np.int64) for _ in rules]
        for where in dict.fromkeys(tuple(rule.where.items()) for rule in rules):
            rows = frame
            for column, value in where:
                rows = rows[rows[column].eq(value).fillna(False).astype(bool)]
            numbered = {number: rule for number, rule in enumerate(rules) if tuple(rule.where.items()) == where}
            if not self.keep:  # each expectation costs 20 ms, however few the rows
                numbered = {number: rule for number, rule in numbered.items() if not has_nothing_to_test(rule, rows)}
            if not (len(rows) and numbered):
                continue
            found = self._kept(name, rows, numbered, in_words) if self.keep else _by_value(name, rows, numbered)
            failed = [found.get(number, earlier) for number, earlier in enumerate(failed)]
        return failed

    def _kept(self, name: str, rows: pd.DataFrame, rules: dict[int, Rule], in_words: bool) -> dict[int, np.ndarray]:
        """The Data Docs count rows, so the library is given every one."""
        outcome, failed = _validate(name, rows, rules)
        worded = rules.items() if in_words else ()
        sentences = {number: _explained(rule, rows.loc[failed[number]]) for number, rule in worded}
        self.validations.append(Validation(name, outcome, sentences))
        return failed


def _by_value(name: str, rows: pd.DataFrame, rules: dict[int, Rule]) -> dict[int, np.ndarray]:
    """The library judges each distinct value once, and the rows with that value share its verdict.

    Rules that ask the same of different columns share one expectation.
    """
    alike, asked = {}, defaultdict(list)
    for number, rule in rules.items():
        cells, of_emptiness = with_columns(rows, rule.columns), rule.expectation in _OF_EMPTINESS
        alike[number] = group_numbers(cells.isna() if of_emptiness else cells)
        values = cells.iloc[first_rows(alike[number])].set_axis(rule.column_keys, axis=1)
        values = values.astype(object) if of_emptiness else values
        terms = [(key, value) for key, value in rule.arguments.items() if key not in rule.column_keys]
        asked[repr((rule.expectation, terms, list(values.dtypes)))].append((number, values))
    stacks = {same[0][0]: pd.concat(dict(same)) for same in asked.values()}  # by the number of the first rule

    failed = {}
    for many in (False, True):
        if own := {first: stack for first, stack in stacks.items() if (len(stack) > _FEW_VALUES) == many}:
            for first, places in _side_by_side(name, own, rules).items():
                wrong = pd.Series(np.isin(np.arange(len(own[first])), places), own[first].index)
                for number, flags in wrong.groupby(level=0):
                    failed[number] = rows.index.to_numpy(np.int64)[flags.to_numpy()[alike[number]]]
    return failed


def _side_by_side(name: str, values: dict[int, pd.DataFrame], rules: dict[int, Rule]) -> dict[int, np.ndarray]:
    """The places of the values that fail each rule. To fit in one frame, the shorter lists begin again at their end."""
    places = np.arange(max(map(len, values.values())))
    columns: dict[str, Any] = {}
    renamed = {}
    for number, own in values.items():
        names = {key: f"{rules[number].arguments[key]} {number}" for key in rules[number].column_keys}
        columns |= {column: own[key].array[places % len(own)] for key, column in names.items()}
        renamed[number] = replace(rules[number], arguments={**rules[number].arguments, **names})
    try:
        return _validate(name, pd.DataFrame(columns, copy=False), renamed)[1]
    except RuleError as error:
        number = next(number for number, rule in renamed.items() if rule is error.rule)
        raise RuleError(rules[number], error.cause) from None


def _validate(name: str, frame: pd.DataFrame, rules: dict[int, Rule]) -> tuple[Any, dict[int, np.ndarray]]:
    """The outcome, and by the number of a rule the rows that fail it."""
    expectations = [expectation(rule, number) for number, rule in rules.items()]
    with new_context() as context:
        asset = context.data_sources.add_pandas("market").add_dataframe_asset("rows")
        batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
        outcome = batch.validate(
            great_expectations().ExpectationSuite(name, expectations), result_format=_RESULT_FORMAT
        )
    results = {result.expectation.meta["rule"]: result for result in outcome.results}
    return outcome, {number: _failing_rows(results[number], rule) for number, rule in rules.items()}


def _explained(rule: Rule, failing: pd.DataFrame) -> list[str]:
    return [rule.explain(row) for row in failing.head(LISTED_ROWS).itertuples()]


def has_nothing_to_test(rule: Rule, rows: pd.DataFrame) -> bool:
    """Expectations pass over empty cells, but for the one that forbids them."""
    columns = (rows[column] for column in rule.columns if rule.expectation != "expect_column_values_to_not_be_null")
    return any(cells.iloc[:1].isna().all() and cells.isna().all() for cells in columns)


class RuleError(FlexclearError):
    """Great Expectations could not evaluate a rule."""

    def __init__(self, rule: Rule, cause: str) -> None:
        super().__init__(f'The expectation "{rule.title}" could not be evaluated: {cause}')
        self.rule, self.cause = rule, cause


def _failing_rows(result: Any, rule: Rule) -> np.ndarray:
    """A rule that could not be evaluated, or whose failing rows are not all named, must not pass for a success."""
    if "unexpected_count" not in result.result:
        notes = [result.exception_info, *result.exception_info.values()]
        raised = [note for note in notes if hasattr(note, "get") and note.get("raised_exception")]
        if any(_LACK_OF_MEMORY.search(note.get("exception_traceback") or "") for note in raised):
            raise MemoryError
        messages = [note["exception_message"] for note in raised]
        raise RuleError(rule, messages[0] if messages else "it gave no result")
    rows = result.result.get("unexpected_index_list") or []
    if len(rows) != (result.result["unexpected_count"] or 0):
        raise RuleError(rule, "it did not name every failing row")
    return np.array(rows, np.int64)
