"""Yokogawa WT power analyzers, over SCPI. The analyzer integrates, so a slow poll loses nothing."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evcell_drivers.base import Binding, Driver, Readings
from evcell_drivers.links import DeviceError, VisaSettings
from evcell_drivers.roles import PACKS, Role

_SENTINELS_FROM = 9e37  # overrange is 9.9E+37, and no data 9.91E+37
_MAX_QUEUED_ERRORS = 32
_SIGNS = {"positive": 1.0, "negative": -1.0}
_RUNNING = ("STAR", "START")  # :COMMunicate:VERBose decides which
_QUANTITIES = ("voltage_v", "current_a", "power_w", "energy_wh", "charge_ah")

_Element = Annotated[int, Field(ge=1, le=7)]


class YokogawaWtSettings(VisaSettings):
    battery_element: _Element | None = None
    pack_elements: tuple[_Element, ...] = Field(default=(), max_length=len(PACKS))  # or these
    port_element: int | None = Field(default=None, ge=1, le=7)
    # The sign that each element shows while the battery discharges.
    battery_discharge: Literal["positive", "negative"] = "positive"
    port_discharge: Literal["positive", "negative"] = "positive"
    voltage_item: str = Field(default="UDC", pattern=r"^[A-Za-z]{1,12}$")
    current_item: str = Field(default="IDC", pattern=r"^[A-Za-z]{1,12}$")
    update_rate_s: float = Field(default=0.05, ge=0.01, le=20)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.battery_element is None and not self.pack_elements:
            raise ValueError("battery_element: is required, or else pack_elements")
        if self.battery_element is not None and self.pack_elements:
            raise ValueError("give battery_element or pack_elements, not both")
        if len({self.port_element, *self.pack_elements}) <= len(self.pack_elements):
            raise ValueError("pack_elements: must differ from each other and from port_element")
        if self.port_element is not None and self.port_element == self.battery_element:
            raise ValueError("port_element and battery_element must differ")
        if self.current_item.upper() == "IRMS":
            raise ValueError("current_item: IRMS has no sign, so use IDC")
        return self


class YokogawaWt(Driver[YokogawaWtSettings]):
    roles = (Role.ANALYZER,)
    maker = "Yokogawa"
    model = "WT series"
    settings_type = YokogawaWtSettings

    def __init__(self, settings: YokogawaWtSettings, binding: Binding) -> None:
        super().__init__(settings, binding)
        self._link = binding.links.visa(settings)
        self._items: list[str] = []
        self._signs: dict[str, float] = {}  # by quantity, in the order of the items
        self._packs = dict(zip(PACKS, settings.pack_elements, strict=False))
        whole = {"battery": settings.battery_element} if settings.battery_element else {}
        for point, element in (whole | self._packs).items():
            self._add_element(point, element, _SIGNS[settings.battery_discharge])
        if settings.port_element is not None:
            self._add_element("port", settings.port_element, _SIGNS[settings.port_discharge])

    def _add_element(self, point: str, element: int, discharge_sign: float) -> None:
        for quantity, function, sign in (
            ("voltage_v", self.settings.voltage_item, 1.0),
            ("current_a", self.settings.current_item, discharge_sign),
            ("power_w", "P", discharge_sign),
            ("energy_wh", "WH", discharge_sign),
            ("charge_ah", "AH", discharge_sign),
        ):
            self._items.append(f"{function},{element}")
            self._signs[f"{point}_{quantity}"] = sign

    @property
    def quantities(self) -> tuple[str, ...]:
        whole = [f"battery_{quantity}" for quantity in _QUANTITIES] if self._packs else []
        return (*whole, *self._signs, "integrating")

    @property
    def update_hz(self) -> float:
        return 1 / self.settings.update_rate_s

    async def connect(self) -> str:
        await self._link.open()
        await self._link.write(":COMM:HEAD OFF")
        identity = await self._link.query("*IDN?")
        await self._command(
            ":NUM:FORM ASC",
            ":NUM:HOLD OFF",  # a hold left on would freeze every reading
            *(f":NUM:NORM:ITEM{n} {item}" for n, item in enumerate(self._items, start=1)),
            f":NUM:NORM:NUM {len(self._items)}",
        )
        return identity.strip()

    async def disconnect(self) -> None:
        await self._link.close()

    async def poll(self) -> Readings:
        reply = await self._link.query(":NUM:NORM:VAL?;:INTEG:STAT?")
        values, _, state = reply.partition(";")
        readings: dict[str, float | None] = {}
        try:
            for (quantity, sign), text in zip(self._signs.items(), values.split(","), strict=True):
                value = float(text)  # NAN and INF parse too, and fail the comparison
                readings[quantity] = sign * value if abs(value) < _SENTINELS_FROM else None
        except ValueError:
            raise self._error(f"expected {len(self._items)} numbers, not {reply!r}") from None
        readings["integrating"] = float(state.strip() in _RUNNING)
        return readings | self._whole_battery(readings) if self._packs else readings

    def _whole_battery(self, readings: Readings) -> dict[str, float | None]:
        """Packs side by side: their mean voltage, and the sum of all else. It needs every one."""
        whole: dict[str, float | None] = {}
        for quantity in _QUANTITIES:
            good = [v for p in self._packs if (v := readings[f"{p}_{quantity}"]) is not None]
            divisor = len(good) if quantity == "voltage_v" else 1
            complete = len(good) == len(self._packs)
            whole[f"battery_{quantity}"] = sum(good) / divisor if complete else None
        return whole

    async def restart_integration(self) -> None:
        if await self._integrating():
            await self._command(":INTEG:STOP")
        rate_s = self.settings.update_rate_s
        rate = f"{rate_s * 1000:g}MS" if rate_s < 1 else f"{rate_s:g}S"
        # The rate is locked from start to reset, so this is the one place to set it.
        await self._command(":INTEG:RES", f":RATE {rate}", ":INTEG:MODE NORM", ":INTEG:STAR")
        if not await self._integrating():
            raise self._error("the integration did not start")

    async def _integrating(self) -> bool:
        return (await self._link.query(":INTEG:STAT?")).strip() in _RUNNING

    async def _command(self, *lines: str) -> None:
        for _ in range(_MAX_QUEUED_ERRORS):  # errors from before are not ours
            if await self._next_error() is None:
                break
        for line in lines:
            await self._link.write(line)
            if error := await self._next_error():
                raise self._error(f"refused {line}: {error}")

    async def _next_error(self) -> str | None:
        reply = (await self._link.query(":STAT:ERR?")).strip()
        return None if reply.partition(",")[0] == "0" else reply

    def _error(self, cause: str) -> DeviceError:
        return DeviceError(f"{self.settings.resource}: {cause}")
