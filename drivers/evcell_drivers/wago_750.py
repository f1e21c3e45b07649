"""The junction box's contactors, e-stop and mains inputs on a WAGO 750 Modbus coupler.

The standard watchdog latches: once it has expired, the outputs are off and the coupler refuses
requests until it is cleared.
"""

from contextlib import suppress
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evcell_drivers.base import Binding, Driver, Readings
from evcell_drivers.links import DeviceError, ModbusRefusedError, ModbusSettings
from evcell_drivers.roles import Role

_TIMEOUT, _FEEDING_FUNCTIONS, _TRIGGER = 0x1000, 0x1001, 0x1003
_STATE, _STOP, _ALTERNATIVE_TYPE = 0x1006, 0x1008, 0x100A
_STOP_AND_CLEAR = 0x55AA
_RUNNING, _EXPIRED = 1, 2
_REFUSED_SINCE_EXPIRY = 4

Channel = Annotated[int, Field(ge=0, le=511)]
Level = Literal["high", "low"]


class Wago750Settings(ModbusSettings):
    positive_coil: Channel = 0
    negative_coil: Channel = 1
    read_back_offset: int = Field(default=0x200, ge=0, le=0xFE00)
    positive_feedback_input: Channel = 0
    negative_feedback_input: Channel = 1
    estop_input: Channel = 2
    mains_input: Channel = 3
    # With these defaults a broken wire reads as closed, pressed, and mains lost.
    closed_when: Level = "low"
    estop_when: Level = "low"
    mains_ok_when: Level = "high"
    watchdog_s: float = Field(default=3, gt=0, le=60)
    watchdog_count_s: float = Field(default=0.1, ge=0.001, le=1)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.positive_coil == self.negative_coil:
            raise ValueError("positive_coil and negative_coil must differ")
        feedback = {self.positive_feedback_input, self.negative_feedback_input}
        if len(feedback | {self.estop_input, self.mains_input}) < 4:
            raise ValueError(
                "positive_feedback_input, negative_feedback_input, estop_input and mains_input "
                "must differ"
            )
        if abs(self.watchdog_counts * self.watchdog_count_s - self.watchdog_s) > 1e-9:
            raise ValueError(f"watchdog_s must be a multiple of {self.watchdog_count_s:g} s")
        return self

    @property
    def watchdog_counts(self) -> int:
        return round(self.watchdog_s / self.watchdog_count_s)


class Wago750(Driver[Wago750Settings]):
    roles = (Role.CONTACTORS,)
    maker = "WAGO"
    model = "750 series coupler"
    settings_type = Wago750Settings

    def __init__(self, settings: Wago750Settings, binding: Binding) -> None:
        super().__init__(settings, binding)
        self._link = binding.links.modbus(settings)
        self._coils = (settings.positive_coil, settings.negative_coil)
        self._inputs = {
            "positive_closed": (settings.positive_feedback_input, settings.closed_when == "high"),
            "negative_closed": (settings.negative_feedback_input, settings.closed_when == "high"),
            "estop": (settings.estop_input, settings.estop_when == "high"),
            "mains_ok": (settings.mains_input, settings.mains_ok_when == "high"),
        }
        self._input_count = 1 + max(address for address, _ in self._inputs.values())
        self._armed = False
        self._trigger = 0
        self._stops = 0  # counted, so that a closing under way can tell it was overtaken

    @property
    def watchdog_s(self) -> float:
        return self.settings.watchdog_s

    async def connect(self) -> str:
        await self._link.open()
        await self._watchdog_state()
        return f"{self.maker} {self.model} at {self.settings.address}"

    async def disconnect(self) -> None:
        await self._link.close()

    async def poll(self) -> Readings:
        try:
            levels = await self._link.read_discrete_inputs(0, self._input_count)
        except ModbusRefusedError as refusal:
            if refusal.code == _REFUSED_SINCE_EXPIRY:
                raise self._error("the watchdog has expired") from refusal
            raise
        return {
            quantity: float(levels[address] == active)
            for quantity, (address, active) in self._inputs.items()
        }

    async def close_contactors(self) -> None:
        stops = self._stops
        if not self._armed or await self._watchdog_state() != _RUNNING:
            raise self._error("the contactors need the watchdog running")
        for coil in reversed(self._coils):
            if stops != self._stops:
                raise self._error("the closing was overtaken by a stop")
            await self._link.write_coil(coil, True)

    async def make_safe(self) -> None:
        self._stops += 1
        try:
            await self._release_coils()
        except ModbusRefusedError as refusal:
            if refusal.code != _REFUSED_SINCE_EXPIRY:
                raise
            await self._stop_watchdog()
            await self._release_coils()

    async def arm_watchdog(self) -> None:
        await self.disarm_watchdog()  # its settings are frozen while it runs
        await self._link.write_register(_ALTERNATIVE_TYPE, 0)  # that type does not latch
        await self._link.write_register(_TIMEOUT, self.settings.watchdog_counts)
        await self._link.write_register(_FEEDING_FUNCTIONS, 0)  # none: only the trigger feeds it
        await self._change_trigger()
        if await self._watchdog_state() != _RUNNING:
            raise self._error("the watchdog did not start")
        self._armed = True

    async def feed_watchdog(self) -> None:
        if self._armed:  # or this would start it
            await self._change_trigger()

    async def disarm_watchdog(self) -> None:
        await self.make_safe()  # coils that will not go off keep their watchdog
        await self._stop_watchdog()

    async def _release_coils(self) -> None:
        for coil in self._coils:
            with suppress(DeviceError):  # the other must be tried, and the read-back is the judge
                await self._link.write_coil(coil, False)
        for coil in self._coils:
            [still_on] = await self._link.read_coils(self.settings.read_back_offset + coil, 1)
            if still_on:
                raise self._error(f"coil {coil} is still on")

    async def _change_trigger(self) -> None:
        self._trigger = self._trigger % 0xFFFF + 1  # never zero, and never the same twice
        await self._link.write_register(_TRIGGER, self._trigger)

    async def _stop_watchdog(self) -> None:
        self._armed = False
        await self._link.write_register(_STOP, _STOP_AND_CLEAR)

    async def _watchdog_state(self) -> int:
        try:
            [state] = await self._link.read_holding_registers(_STATE, 1)
        except ModbusRefusedError as refusal:
            if refusal.code != _REFUSED_SINCE_EXPIRY:
                raise
            return _EXPIRED
        return state

    def _error(self, cause: str) -> DeviceError:
        return DeviceError(f"{self.settings.address}: {cause}")
