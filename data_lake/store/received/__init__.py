"""Every file that a provider has sent, with its verdict. Nothing that the provider does later can change them."""

from flexclear.data_lake.store.received.archive import Archive, Delivery, LostDelivery, ScratchArchive
from flexclear.data_lake.store.received.register import Record, Register, Seen, Stamp

__all__ = ["Archive", "Delivery", "LostDelivery", "Record", "Register", "ScratchArchive", "Seen", "Stamp"]
