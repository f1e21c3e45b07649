"""Any CAN device, a vehicle included, described by the user's DBC and a table in `cell.toml`."""

import asyncio
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from evcell_drivers.base import Binding
from evcell_drivers.dbc import find_signal, load_dbc, unit_contradicts
from evcell_drivers.inputs import InputError, Model, unknown
from evcell_drivers.links import CanSettings
from evcell_drivers.mapped import MAPPED_ROLES, OUTPUT_VALUES, YES_OR_NO, MappedDriver
from evcell_drivers.roles import Role

if TYPE_CHECKING:
    from cantools.database.can import Database, Message, Signal


class _SignalRef(Model):
    """The quantity is the DBC's physical value × scale + offset."""

    signal: str
    scale: float | None = None
    offset: float = 0.0

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, data: Any) -> Any:
        return {"signal": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _scale_is_usable(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        return self

    def from_raw(self, signal: "Signal") -> tuple[float, float]:
        """The scale and offset that lead from the bits on the bus to the quantity."""
        scale = self.scale or 1.0
        return signal.scale * scale, signal.offset * scale + self.offset


class CanInput(_SignalRef):
    invalid: tuple[int, ...] = ()  # raw values that mean "no reading"


class CanOutput(_SignalRef):
    others: dict[str, float] = Field(default_factory=dict)  # the message's other signals


class CanMapSettings(CanSettings):
    dbc: str = Field(min_length=1)
    signals: dict[str, CanInput]
    output: CanOutput | None = None
    max_age_s: float = Field(default=0.5, gt=0, le=600)
    confirm_s: float = Field(default=0.5, ge=0, le=10)  # for the read-back of the safe state


class _Decoder:
    """Takes the mapped quantities out of one message."""

    def __init__(self, message: "Message") -> None:
        self.key = (message.frame_id, message.is_extended_frame)
        self.multiplexed = message.is_multiplexed()
        self._message = message
        self._taps: dict[str, tuple[str, float, float, tuple[int, ...]]] = {}

    def add(self, quantity: str, signal: "Signal", source: CanInput) -> None:
        self._taps[quantity] = (signal.name, *source.from_raw(signal), source.invalid)

    def fill(self, readings: dict[str, float | None], data: bytes) -> bool:
        """Add what `readings` lacks and this frame holds. True when nothing more is lacking."""
        try:
            raws: Mapping[str, Any] = self._message.decode_simple(data, False, scaling=False)
        except Exception:  # a short frame, or a page that the DBC does not know
            return False
        complete = True
        for quantity, (name, scale, offset, invalid) in self._taps.items():
            if quantity in readings:
                continue
            if (raw := raws.get(name)) is None:
                complete = False
            else:
                valid = math.isfinite(raw) and raw not in invalid
                readings[quantity] = raw * scale + offset if valid else None
        return complete


class _Encoder:
    """Builds the frame that carries a command."""

    def __init__(self, database: "Database", output: CanOutput, role: Role) -> None:
        self.message, self._signal = find_signal(database, output.signal, "output.signal")
        self._scale, self._offset = output.from_raw(self._signal)
        signals = {signal.name: signal for signal in self.message.signals}
        self._raws = {name: signal.raw_initial or 0 for name, signal in signals.items()}
        if self._signal.multiplexer_signal and self._signal.multiplexer_ids:
            self._raws[self._signal.multiplexer_signal] = self._signal.multiplexer_ids[0]
        for name, value in output.others.items():
            if name not in signals:
                raise InputError(f"output.others: {unknown('signal', name, signals)}")
            self._raws[name] = signals[name].conversion.numeric_scaled_to_raw(value)
        try:
            frames = {self.encode(value) for value in OUTPUT_VALUES[role]}
        except Exception as error:  # the encoder lets errors of many kinds through
            raise InputError(f"output: {output.signal} cannot carry the command: {error}") from None
        if len(frames) < len(OUTPUT_VALUES[role]):
            raise InputError("output.scale: with it, different commands are sent alike")

    def encode(self, value: float) -> bytes:
        raw = (value - self._offset) / self._scale
        raws = self._raws | {self._signal.name: raw if self._signal.is_float else round(raw)}
        return self.message.encode(self.message.gather_signals(raws), scaling=False)


class CanMap(MappedDriver[CanMapSettings]):
    roles = (*MAPPED_ROLES, Role.VEHICLE_BUS)
    maker = "any"
    model = "mapped CAN device"
    settings_type = CanMapSettings

    def __init__(self, settings: CanMapSettings, binding: Binding) -> None:
        super().__init__(
            settings,
            binding,
            address=f"{settings.interface} {settings.channel}",
            quantities=settings.signals,
            has_output=settings.output is not None,
            confirm_s=settings.confirm_s,
        )
        database = load_dbc(binding.config_dir / settings.dbc)
        self._decoders = _make_decoders(database, settings.signals)
        output = settings.output
        self._encoder = _Encoder(database, output, binding.role) if output else None
        self._link = binding.links.can(settings)

    async def connect(self) -> str:
        await self._link.open()
        return f"CAN device on {self._address}"

    async def disconnect(self) -> None:
        await self._link.close()

    async def _read(self) -> dict[str, float | None]:
        latest = self._link.latest()
        oldest_s = asyncio.get_running_loop().time() - self.settings.max_age_s
        readings: dict[str, float | None] = {}
        for decoder in self._decoders:
            if decoder.key not in latest:
                continue
            pages = decoder.multiplexed
            for frame in self._link.recent(*decoder.key) if pages else (latest[decoder.key],):
                if frame.time_s < oldest_s or decoder.fill(readings, frame.data):
                    break
        if not readings:
            await self._link.open()  # a sleeping car, or a reader that died: this renews the latter
        return {quantity: readings.get(quantity) for quantity in self._quantities}

    async def _write(self, value: float) -> None:
        assert self._encoder is not None
        message = self._encoder.message
        data = self._encoder.encode(value)
        await self._link.send(message.frame_id, message.is_extended_frame, data)


def _make_decoders(database: "Database", sources: Mapping[str, CanInput]) -> list[_Decoder]:
    decoders: dict[str, _Decoder] = {}
    for quantity, source in sources.items():
        key = f"signals.{quantity}"
        message, signal = find_signal(database, source.signal, key)
        if source.scale is None and unit_contradicts(signal, quantity):
            raise InputError(f"{key}: {source.signal} is in {signal.unit}; give a scale to convert")
        if signal.length == 1 and quantity not in YES_OR_NO:
            raise InputError(f"{key}: {source.signal} is a single bit, and this needs a number")
        decoders.setdefault(message.name, _Decoder(message)).add(quantity, signal, source)
    return list(decoders.values())
