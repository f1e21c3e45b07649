"""Messages recorded from other implementations, where the shared data is present."""

import json
from dataclasses import dataclass
from pathlib import Path

import pytest

from evcell_drivers.iso15118 import v2gtp

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data" / "iso15118"
EXCHANGE = "dc_bpt_dynamic_exchange.jsonl"
EVEREST = "everest_vectors.jsonl"


@dataclass(frozen=True)
class Vector:
    name: str
    payload_type: int
    exi: bytes
    decoded: dict

    @property
    def schema(self):
        return v2gtp.SCHEMAS[self.payload_type]

    @property
    def frame(self):
        return b"\x01\xfe" + self.payload_type.to_bytes(2) + len(self.exi).to_bytes(4) + self.exi


def load(file_name):
    path = FOLDER / file_name
    if not path.exists():
        pytest.skip(f"the recorded messages are not at {path}")
    return [
        Vector(
            row["name"], int(row["payload_type"], 16), bytes.fromhex(row["exi_hex"]), row["json"]
        )
        for row in map(json.loads, path.read_text().splitlines())
    ]
