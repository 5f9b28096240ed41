"""Tables that only grow, written apart from any window's commit: receipts, orders and assessments of delivery."""

from flexclear.data_lake.store.journal.files import Journal

__all__ = ["Journal"]
