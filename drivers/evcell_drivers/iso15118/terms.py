"""What the charger offers, which stays the same through one exchange."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

from evcell_drivers.iso15118.messages import common
from evcell_drivers.roles import Flow, Ratings


class ParameterSetId(IntEnum):
    """Each service has one set for each control mode. Some vehicles just take the first."""

    DYNAMIC = 1
    SCHEDULED = 2


@dataclass(frozen=True)
class Terms:
    offer: Ratings
    evse_id: str
    session_id: bytes
    epoch_s: float  # the Unix time at which the exchange's clock read zero
    charge_loop_timeout_s: float
    discharge_limit_sign: Literal["positive", "negative"]
    flow: Flow = Flow.DISCHARGE
    scheduled_mode: bool = True

    @property
    def services(self) -> tuple[int, ...]:
        if self.flow is Flow.CHARGE:
            return common.DC_SERVICE, common.DC_BPT_SERVICE
        return (common.DC_BPT_SERVICE,)

    @property
    def parameter_sets(self) -> tuple[ParameterSetId, ...]:
        return tuple(ParameterSetId) if self.scheduled_mode else (ParameterSetId.DYNAMIC,)
