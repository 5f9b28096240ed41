import numpy as np
import pandas as pd

from flexclear.expectations.data_docs import write_data_docs
from flexclear.expectations.engine import LISTED_ROWS, Validator
from flexclear.expectations.feeder_limits import LimitTolerances, failing_limits

TOLERANCES = LimitTolerances(rating_share=0.005, voltage_pu=0.001)


def failing(rows, validator=None):
    frame = pd.DataFrame(rows, columns=["kind", "element", "value", "limit"]).assign(when="at noon")
    return failing_limits("town", "town.", frame, TOLERANCES, validator or Validator())


def test_each_limit_fails_just_beyond_its_tolerance():
    rows = [
        *(("collapse", "within", 5, 5), ("collapse", "beyond", 5, np.nan)),
        *(("overload", "within", 10.04, 10), ("overload", "beyond", 10.06, 10)),
        *(("undervoltage", "within", 0.9491, 0.95), ("undervoltage", "beyond", 0.9489, 0.95)),
        *(("overvoltage", "within", 1.0509, 1.05), ("overvoltage", "beyond", 1.0511, 1.05)),
        *(("undeliverable", "within", 2.0000005, 2), ("undeliverable", "beyond", 2.00001, 2)),
    ]
    assert sorted(failing(rows).index) == [1, 3, 5, 7, 9]


def test_a_long_list_names_every_element_at_its_worst_and_counts_the_rest(tmp_path):
    rows = [("overload", "branch 1-2", 20 + number, 10) for number in range(LISTED_ROWS + 50)]
    validator = Validator(keep=True)
    assert len(failing([*rows, ("overload", "branch 2-3", 11, 10)], validator)) == LISTED_ROWS + 51
    write_data_docs(validator, tmp_path)
    (page,) = (path.read_text(encoding="utf-8") for path in (tmp_path / "validations").rglob("*.html"))
    worst, other = f"branch 1-2, at noon: {LISTED_ROWS + 69} MVA", "branch 2-3, at noon: 11 MVA"
    assert page.index(worst) < page.index(other) < page.index(f"at noon: {LISTED_ROWS + 68} MVA")
    assert "… and 51 more." in page
