"""The examples that are built on the paper's test system."""

from flexclear.examples.demo import DEMO
from flexclear.examples.paper_cases import CASE_1, CASE_2, CASE_3

STUDIES = {"demo": DEMO, "paper-1": CASE_1, "paper-2": CASE_2, "paper-3": CASE_3}
