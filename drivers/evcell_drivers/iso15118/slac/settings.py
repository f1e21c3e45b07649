"""The charger's `slac` table in `cell.toml`."""

import re

from pydantic import Field, field_validator

from evcell_drivers.inputs import Model, quoted

SOUNDS = 10  # that a vehicle is asked for


class SlacSettings(Model):
    timeout_s: float = Field(default=20, gt=0, le=50)
    max_attenuation_db: float = Field(default=40, gt=0, le=255)
    receive_loss_db: float = Field(default=0, ge=0, le=60)
    min_sounds: int = Field(default=5, ge=1, le=SOUNDS)
    modem_mac: str = "00:b0:52:00:00:01"  # any Qualcomm modem on this side of the powerline

    @field_validator("modem_mac")
    @classmethod
    def _check_mac(cls, mac: str) -> str:
        if not re.fullmatch(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}", mac.lower()):
            raise ValueError(f"should be like 00:b0:52:00:00:01, not {quoted(mac)}")
        return mac
