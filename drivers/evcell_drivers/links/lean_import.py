"""Importing python-can, or a package that does, without its reader of MDF logs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_asammdf() -> Iterator[None]:
    """python-can loads asammdf if it is installed, which would delay `safe-state` by a second."""
    if "asammdf" in sys.modules:
        yield
        return
    sys.modules["asammdf"] = None  # type: ignore[assignment]  # importing it now fails at once
    try:
        yield
    finally:
        del sys.modules["asammdf"]
