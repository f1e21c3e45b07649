"""EA Elektro-Automatik PSB 10000 bidirectional supply, over SCPI.

The unit sources while its terminals are below `VOLT` and sinks while they are above, so the
direction is forced by zeroing the other direction's limits. Any traffic feeds its watchdog.
"""

import asyncio
import math
import re
from collections.abc import Mapping
from typing import Literal

from pydantic import Field

from evcell_drivers.base import Binding, Driver, Readings
from evcell_drivers.links import DeviceError, VisaSettings
from evcell_drivers.roles import Load, Ratings, Role

# Bits of STAT:QUES:COND?
_ALARMS = 0b0110_0001_1111_1111  # protections, user events, mains failure, master-slave fault
_REMOTE = 1 << 10
_OUTPUT_ON = 1 << 11

_NUMBER_WITH_UNIT = re.compile(r"\s*([-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?) ?(k?)[VAW]?\s*")


class EaPsbSettings(VisaSettings):
    watchdog_s: int = Field(default=1, ge=1, le=36_000)
    settle_s: float = Field(default=0.02, ge=0, le=0.5)  # between a command and its check
    query_separator: Literal[";", ";:"] = ";"  # the latter returns to the root of the headers


class EaPsb(Driver[EaPsbSettings]):
    roles = (Role.CYCLER,)
    maker = "EA Elektro-Automatik"
    model = "PSB 10000"
    settings_type = EaPsbSettings

    def __init__(self, settings: EaPsbSettings, binding: Binding) -> None:
        super().__init__(settings, binding)
        self._link = binding.links.visa(settings)
        self._ratings: Ratings | None = None
        self._armed = False
        self._fed_s = 0.0
        self._faulted = False  # since arming
        self._switched_on = False
        self._set_values: Mapping[str, float] = {}  # those that the unit is known to hold
        self._setting = asyncio.Lock()
        self._stops = 0  # counted, so that a command under way can tell it was overtaken

    @property
    def ratings(self) -> Ratings:
        if self._ratings is None:
            raise self._error("the ratings are unknown until it has been connected")
        return self._ratings

    @property
    def watchdog_s(self) -> float:
        return self.settings.watchdog_s

    async def connect(self) -> str:
        self._keep_silent_unless_fed()
        await self._link.open()
        identity = await self._link.query("*IDN?")
        nominal = await self._ask("SYST:NOM:VOLT?", "SYST:NOM:CURR?", "SYST:NOM:POW?")
        self._ratings = Ratings(*map(self._number, nominal))
        return identity.strip()

    async def disconnect(self) -> None:
        self._set_values = {}  # a failing link may have lost one
        await self._link.close()

    async def poll(self) -> Readings:
        self._keep_silent_unless_fed()
        array, condition = await self._ask("MEAS:ARR?", "STAT:QUES:COND?")
        measured = array.split(",")
        if len(measured) != 3:
            raise self._error(f"expected three measurements, not {array!r}")
        voltage_v, sourced_a, power_w = map(self._number, measured)
        status = self._status(condition)
        current_a = 0.0 - sourced_a
        return {
            "voltage_v": voltage_v,
            "current_a": current_a,
            "power_w": math.copysign(power_w, current_a),  # only the current's sign is documented
            "output_on": float(bool(status & _OUTPUT_ON)),
            "fault": float(self._faulted or bool(status & _ALARMS)),
        }

    async def hold_voltage(self, voltage_v: float, max_current_a: float) -> None:
        self._check_rating(voltage_v, self.ratings.voltage_v, "V")
        self._check_rating(max_current_a, self.ratings.current_a, "A")
        power_w = min(voltage_v * max_current_a, self.ratings.power_w)
        await self._run_at(
            {"VOLT": voltage_v, "CURR": max_current_a, "POW": power_w}
            | {"SINK:CURR": 0, "SINK:POW": 0}
        )

    async def sink(self, load: Load) -> None:
        self._check_rating(load.floor_v, self.ratings.voltage_v, "V")
        self._check_rating(load.current_a, self.ratings.current_a, "A")
        self._check_rating(load.power_w, self.ratings.power_w, "W")
        await self._run_at(
            {"VOLT": load.floor_v, "CURR": 0, "POW": 0}
            | {"SINK:CURR": load.current_a, "SINK:POW": load.power_w}
        )

    async def make_safe(self) -> None:
        self._stops += 1
        self._set_values = {}
        await self._send("SYST:LOCK ON", "OUTP OFF")  # it obeys only in remote
        output = (await self._link.query("OUTP?")).strip()
        if output != "OFF":
            await self._send("SINK:POW 0", "SINK:CURR 0", "POW 0", "CURR 0")  # it may obey these
            raise self._error(f"the output is still {output} after OUTP OFF")
        self._switched_on = False

    async def arm_watchdog(self) -> None:
        await self.make_safe()
        owner = (await self._link.query("SYST:LOCK:OWN?")).strip()
        if owner != "REMOTE":
            raise self._error(f"remote control was refused (owner {owner}); allow it at the panel")
        await self._link.query("SYST:ERR:ALL?")  # forgets old errors, and alarms that are over
        await self._send(
            "POW:STAG:AFT:REM OFF",  # or an expiry would leave the power flowing
            "SYST:CONF:MODE UIP",
            f"SYST:COMM:MON:TIM {self.settings.watchdog_s}",
            "SYST:COMM:MON:ACT ON",
        )
        await self._confirm("the watchdog set-up")
        self._armed, self._faulted = True, False
        self._fed_s = asyncio.get_running_loop().time()

    async def feed_watchdog(self) -> None:
        if self._armed:
            self._fed_s = asyncio.get_running_loop().time()
            await self._link.query("*STB?")

    async def disarm_watchdog(self) -> None:
        await self.make_safe()  # an output that will not go off keeps its watchdog
        self._armed = self._faulted = False
        await self._send("SYST:COMM:MON:ACT OFF", "SYST:LOCK OFF")

    async def _run_at(self, wanted: Mapping[str, float]) -> None:
        stops = self._stops
        async with self._setting:
            self._require_permission(stops)
            held, self._set_values = self._set_values, {}
            await self._command(_in_safe_order(held, wanted), stops)
            self._set_values = wanted
            if not self._switched_on:  # only once: what the unit turns off stays off
                self._switched_on = True
                await self._command(["OUTP ON"], stops)

    async def _command(self, lines: list[str], stops: int) -> None:
        if not lines:
            return
        for line in lines:
            await self._link.write(line)
            self._require_permission(stops)
        await self._settle()
        await self._confirm(", ".join(lines))
        self._require_permission(stops)

    def _require_permission(self, stops: int) -> None:
        if not self._armed:
            raise self._error("the output needs the watchdog armed")
        if stops != self._stops:
            raise self._error("the command was overtaken by a stop")
        self._keep_silent_unless_fed()

    def _keep_silent_unless_fed(self) -> None:
        if self._armed and asyncio.get_running_loop().time() - self._fed_s > self.watchdog_s:
            raise self._error("the watchdog was not fed, so the link is kept silent")

    async def _confirm(self, what: str) -> None:
        # The status comes first, because reading the errors acknowledges alarms.
        condition, errors = await self._ask("STAT:QUES:COND?", "SYST:ERR:ALL?")
        self._status(condition)
        if self._number(errors.partition(",")[0]) != 0:
            raise self._error(f"refused {what}: {errors.strip()}")

    def _status(self, reply: str) -> int:
        status = int(self._number(reply))
        if self._armed and (status & _ALARMS or not status & _REMOTE):
            self._faulted = True
        return status

    async def _send(self, *lines: str) -> None:
        for line in lines:
            await self._link.write(line)
        await self._settle()

    async def _settle(self) -> None:
        if self.settings.settle_s:
            await asyncio.sleep(self.settings.settle_s)

    async def _ask(self, *queries: str) -> list[str]:
        line = self.settings.query_separator.join(queries)
        reply = await self._link.query(line)
        answers = reply.split(";", len(queries) - 1)
        if len(answers) != len(queries):
            raise self._error(f"answered {line} with {reply!r}")
        return answers

    def _number(self, text: str) -> float:
        match = _NUMBER_WITH_UNIT.fullmatch(text)
        if match is None:
            raise self._error(f"expected a number, not {text!r}")
        return float(match[1]) * (1000 if match[2] else 1)

    def _check_rating(self, value: float, rating: float, unit: str) -> None:
        if not 0 <= value <= rating:
            raise self._error(f"{value:g} {unit} is outside its rating of 0 to {rating:g} {unit}")

    def _error(self, cause: str) -> DeviceError:
        return DeviceError(f"{self.settings.resource}: {cause}")


def _in_safe_order(held: Mapping[str, float], wanted: Mapping[str, float]) -> list[str]:
    """Commands for what changed: limits that fall, then the voltage, then limits that rise.

    No state in between then passes more than the old or the new one, in either direction.
    """

    def rank(header: str) -> int:
        if header == "VOLT":
            return 1
        return 0 if wanted[header] <= held.get(header, 0) else 2

    changed = [header for header in wanted if wanted[header] != held.get(header)]
    return [f"{header} {wanted[header]:.2f}" for header in sorted(changed, key=rank)]
