"""The SQLite file that holds a data directory's runs. Every call in this package blocks."""

from evcell.store.reader import FILE_NAME, UNREADABLE, Document, Reader
from evcell.store.tables import FORMAT_VERSION
from evcell.store.writer import Store

__all__ = ["FILE_NAME", "FORMAT_VERSION", "UNREADABLE", "Document", "Reader", "Store"]
