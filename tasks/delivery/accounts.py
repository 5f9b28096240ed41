"""The one call that keeps a label's accounts up to date."""

from datetime import UTC, datetime
from pathlib import Path

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.store.lake import Lake
from flexclear.tasks.delivery.provider_statements import write_statements
from flexclear.tasks.delivery.settle import settle_deliveries
from flexclear.tasks.window.label_history import LIVE

NOT_SETTLED = "Delivery could not be settled"


def update_accounts(folder: Path, settings: Settings, label: str, now: datetime | None = None) -> list[str]:
    """Settles delivery by the stored inputs, and writes the providers' statements that are new or changed.

    Gives what to warn of. It takes its own locks, and only lists files if nothing has changed.
    """
    lake = Lake(folder, settings.timezone)
    warnings = settle_deliveries(lake, settings, label)
    if label == LIVE and settings.providers:
        warnings += write_statements(lake, folder, settings, now or datetime.now(UTC))
    return warnings
