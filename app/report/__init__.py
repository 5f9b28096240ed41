"""One HTML page of a market's results, with everything that it needs inside it."""

from flexclear.report.keeper import ReportKeeper
from flexclear.report.page import write_report

__all__ = ["ReportKeeper", "write_report"]
