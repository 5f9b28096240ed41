import pandas as pd

from flexclear.expectations.data_docs import write_data_docs
from flexclear.expectations.engine import Rule, Validator, great_expectations

NAMES = pd.DataFrame({"name": ["a", "<b>$c</b>", "a"]}, index=[4, 5, 6])
RULE = Rule("name", "expect_column_values_to_match_regex", {"column": "name", "regex": "^(?<!x)[a]$"}, "<i>$a</i>", str)


def test_a_program_may_use_the_library_between_two_validations():
    validator = Validator()
    assert validator.failures("names", NAMES, [RULE])[0].tolist() == [5]
    theirs = great_expectations().get_context(mode="ephemeral")
    assert validator.failures("names", NAMES, [RULE])[0].tolist() == [5]
    assert not theirs.data_sources.all()


def test_two_validations_of_one_name_get_a_page_each_with_values_as_text(tmp_path):
    validator = Validator(keep=True)
    for _ in range(2):
        validator.failures("names", NAMES, [RULE])
    assert write_data_docs(validator, tmp_path / "check.html") == tmp_path / "check.html"
    pages = sorted((tmp_path / "check_files" / "validations").glob("*/*/*/*.html"))
    assert [page.parents[2].name for page in pages] == ["names", "names 2"]
    for page in (page.read_text(encoding="utf-8") for page in pages):
        assert "&lt;b&gt;&#36;c&lt;/b&gt;" in page and "&lt;i&gt;&#36;a&lt;/i&gt;" in page
