"""The charger's table in `cell.toml`."""

from typing import Literal

from pydantic import Field

from evcell_drivers.inputs import Model


class Iso15118Settings(Model):
    host: str = Field(min_length=1)
    port: int = Field(ge=1, le=65535)
    transport: Literal["plain-tcp"]  # no default: going without TLS must be somebody's choice
    evse_id: str = Field(default="ZZ00000", min_length=1, max_length=255)
    charge_loop_timeout_s: float = Field(default=0.5, gt=0, le=60)
    discharge_limit_sign: Literal["positive", "negative"] = "positive"
    scheduled_mode: bool = True  # offered after dynamic mode
