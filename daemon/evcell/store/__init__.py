"""The SQLite file that holds a data directory's runs. Every call in this package blocks."""

from evcell.store.reader import FILE_NAME, Document, Reader
from evcell.store.writer import Store

__all__ = ["FILE_NAME", "Document", "Reader", "Store"]
