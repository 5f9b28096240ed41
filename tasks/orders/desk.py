"""Gets orders out and takes responses in.

An order is journalled, then written, then posted, and each step is recorded once it is done. So a crash can only
repeat a step, with the same bytes. Any number of desks may work on one market at once.
"""

import hashlib
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from threading import Thread

from filelock import FileLock, Timeout

from flexclear.data_lake.config.settings import ProviderSettings, Settings
from flexclear.data_lake.messages.orders import Order, order_document
from flexclear.data_lake.messages.provider_folder import NotDelivered, ProviderFolder
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.times import show_time
from flexclear.tasks.orders.book import OrderBook, Standing
from flexclear.tasks.orders.issue import issue_orders
from flexclear.tasks.orders.post import post
from flexclear.tasks.orders.responses import take_responses

REACH = timedelta(days=1)  # how long after its interval began an order is still written
FIRST_BACK_OFF_SECONDS, LONGEST_BACK_OFF_SECONDS = 0.5, 10.0
PATIENCE_SECONDS = 25.0  # how long a run waits for its posts, once all else is done
_LAST_CALL = timedelta(hours=1)  # after its interval, for an order that a crash left untried


class OrderDesk:
    """Each provider's posts go on a thread of their own, so that a slow server holds up nothing else."""

    def __init__(self, folder: Path, settings: Settings, warn: Callable[[str], None]) -> None:
        self.settings = settings
        self._folder, self._lake, self._warn = folder, Lake(folder), warn
        self.book = OrderBook(self._lake)
        self._couriers: dict[str, Thread] = {}

    def issue(self) -> None:
        """Journals and writes the orders that are due."""
        if self.settings.providers:
            issue_orders(self._lake, self.book, self.settings)
            self.write()

    def write(self) -> None:
        """Puts in the providers' folders the orders that have not been put there."""
        providers = {provider.name: provider for provider in self.settings.providers}
        with self.book.orders.locked():  # or a version could land on top of a newer one
            for standing in self._standing():
                order = standing.order
                if "written" in standing.events or not (provider := providers.get(order.provider)):
                    continue
                document = order_document(order, self.settings, provider)
                try:
                    ProviderFolder(self._folder, provider).write("orders", document.name, document.data)
                except NotDelivered as error:
                    self._failed(standing, "write_failed", str(error))
                else:
                    self.book.note(standing, "written")

    def post(self, *, untried_only: bool = False) -> None:
        """Begins to post what is due, and does not wait."""
        providers = [provider for provider in self.settings.providers if provider.url]
        due = [each for each in self._standing() if _is_due(each)] if providers else []
        waiting = {each.order.provider for each in due if not (untried_only and "post_failed" in each.events)}
        for provider in providers:
            courier = self._couriers.get(provider.name)
            if provider.name in waiting and not (courier and courier.is_alive()):
                self._couriers[provider.name] = courier = Thread(target=self._carry, args=[provider], daemon=True)
                courier.start()

    def finish_posting(self) -> None:
        """Waits until every order is posted or has had its tries, but not for long: a later run goes on."""
        give_up_at = time.monotonic() + PATIENCE_SECONDS
        self._wait(give_up_at)
        self.post(untried_only=True)  # one that came as its courier was leaving
        self._wait(give_up_at)
        slow = {name for name, courier in self._couriers.items() if courier.is_alive()}
        for standing in self._standing() if slow else ():
            if standing.order.provider in slow and not standing.events.keys() & {"posted", "post_failed"}:
                self._failed(standing, "post_failed", "It could not be posted: the server did not answer in time.")

    def take_responses(self) -> None:
        if self.settings.providers:
            take_responses(self._lake, self.book)

    def _standing(self) -> list[Standing]:
        return self.book.standing(datetime.now(UTC) - REACH)

    def _carry(self, provider: ProviderSettings) -> None:
        name = hashlib.sha256(provider.name.encode()).hexdigest()[:16]
        try:
            with FileLock(self._lake.path / ".locks" / f"_post-{name}", timeout=0):
                for retry in range(provider.retries + 1):
                    if self._post_each(provider) or retry == provider.retries:
                        return
                    time.sleep(min(FIRST_BACK_OFF_SECONDS * 2**retry, LONGEST_BACK_OFF_SECONDS))
        except Timeout:
            pass  # another process is posting them
        except Exception as error:
            self._warn(f"The orders of {provider.name} could not be posted: {error}")

    def _post_each(self, provider: ProviderSettings) -> bool:
        """One try for each order, in its newest version at that moment. True if none is left."""
        tried: set[str] = set()
        while True:
            due = [each for each in self._standing() if each.order.provider == provider.name and _is_due(each)]
            if not (untried := [each for each in due if each.order.message_id not in tried]):
                return not due
            now = datetime.now(UTC)
            standing = min(untried, key=lambda each: (each.order.end <= now, each.order.start))  # the most urgent
            tried.add(message_id := standing.order.message_id)
            if cause := post(provider, order_document(standing.order, self.settings, provider), message_id):
                self._failed(standing, "post_failed", f"It could not be posted: {cause}.")
            else:
                self.book.note(standing, "posted")

    def _wait(self, give_up_at: float) -> None:
        for courier in self._couriers.values():
            courier.join(max(0.0, give_up_at - time.monotonic()))

    def _failed(self, standing: Standing, event: str, cause: str) -> None:
        self.book.note(standing, event, cause)
        self._warn(f"{describe(standing.order, self.settings.timezone)}: {cause}")


def describe(order: Order, timezone: str) -> str:
    version = f" (version {order.version})" if order.version > 1 else ""
    return f"The order of {order.provider} for {show_time(order.start, timezone)}{version}"


def _is_due(standing: Standing) -> bool:
    """An order is tried until its interval ends."""
    until = standing.order.end + (timedelta() if "post_failed" in standing.events else _LAST_CALL)
    return "posted" not in standing.events and datetime.now(UTC) < until
