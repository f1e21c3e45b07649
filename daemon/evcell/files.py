"""Writing small files that other programs read."""

import os
import tempfile
from pathlib import Path


def write_privately(path: Path, text: str, *, durable: bool = False) -> None:
    """Replace the file in one step, readable by its owner alone.

    A `durable` file is whole after a power cut too: the old one, or the new.
    """
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
            if durable:
                file.flush()
                os.fsync(descriptor)
        Path(temporary).replace(path)
    finally:
        Path(temporary).unlink(missing_ok=True)
