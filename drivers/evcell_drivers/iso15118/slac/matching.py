"""One try at finding the vehicle on our cable. Messages and the time go in; it does no I/O.

Powerline signals leak between cables, so several vehicles may be heard. Each has a run of its own:

    ASKED → ANSWERED → SOUNDING → MEASURED → OVER

A request starts the run again from any step. Until it is measured, a neighbour's vehicle looks
just like ours. So no run can fail the try, which ends only with a match or when its time is up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from statistics import fmean

from evcell_drivers.iso15118.slac.messages import BROADCAST, CARRIER_GROUPS, Kind, Message
from evcell_drivers.iso15118.slac.modem import Network
from evcell_drivers.iso15118.slac.settings import SOUNDS, SlacSettings

_MAX_VEHICLES = 16
_START_WAIT_S = 2.0  # a vehicle should need 0.4 s
_SOUNDING_S = 0.8  # we ask for 0.6 s, and the vehicle waits 1.2 s for the result
_RESULT_REPEATS = 2
_RESULT_REPEAT_S = 0.2
_MATCH_WAIT_S = 10.0

_PARAMETERS = {"target_mac": BROADCAST, "sounds": SOUNDS, "timeout_100ms": 6, "response_type": 1}
_MATCH_CNF_LENGTH = 86
_CANNOT_VALIDATE = 3


class _Step(Enum):
    ASKED = auto()  # before our modem had its key
    ANSWERED = auto()
    SOUNDING = auto()
    MEASURED = auto()
    OVER = auto()


class _Standing(IntEnum):
    """The higher, the likelier that the vehicle is ours."""

    UNMEASURED = auto()
    FAINT = auto()
    PATCHY = auto()
    NEAR = auto()


@dataclass(frozen=True)
class _Finding:
    """What a vehicle's latest sounding showed. It outlasts the run."""

    standing: _Standing = _Standing.UNMEASURED
    sounds: int = 0
    attenuation_db: float = math.inf


@dataclass
class _Run:
    mac: bytes
    run_id: bytes
    finding: _Finding
    step: _Step = _Step.ASKED
    deadline_s: float = math.inf
    profiles: list[bytes] = field(default_factory=list)
    repeats_left: int = 0


class Matching:
    def __init__(self, settings: SlacSettings, send: Callable[[Message], None], now_s: float):
        self._settings, self._send = settings, send
        self._closes_s = now_s + settings.timeout_s
        self._closed = False
        self._network: Network | None = None
        self._runs: dict[bytes, _Run] = {}
        self._matched: bytes | None = None
        self.progress = "SLAC: the powerline modem has not yet confirmed its key."

    @property
    def deadline_s(self) -> float:
        closes_s = math.inf if self._closed else self._closes_s
        return min([closes_s, *(run.deadline_s for run in self._runs.values())])

    @property
    def failure(self) -> str | None:
        """Runs that began in time may finish. A modem without its key is for the caller to tell."""
        if self._network is None or self._matched or self.deadline_s < math.inf:
            return None
        if not self._runs:
            return (
                f"No vehicle asked for SLAC within {self._settings.timeout_s:g} s. Check that the "
                "vehicle is awake, the pilot is at 5 %, and the modem is coupled to the pilot."
            )
        account, advice = self._explain(self._likeliest())
        others = f" It is the likeliest of {len(self._runs)} heard." if len(self._runs) > 1 else ""
        return f"{account}{others} {advice}"

    def begin(self, network: Network, now_s: float) -> None:
        """Our modem is in this network, so vehicles can be answered. It may be said again."""
        if self._network is not None:
            return
        self._network = network
        self.progress = "SLAC: the powerline modem is ready, and no vehicle has asked for it."
        for run in self._runs.values():
            self._answer(run, now_s)

    def receive(self, message: Message, now_s: float) -> None:
        fields = message.fields
        if fields.get("application") or fields.get("security"):
            return  # not for charging, or signed, which ISO 15118-3 does not use
        if message.kind is Kind.CM_SLAC_PARM_REQ:
            self._start_run(message.source, fields["run_id"], now_s)
            return
        from_modem = message.kind is Kind.CM_ATTEN_PROFILE_IND
        run = self._runs.get(fields["vehicle_mac"] if from_modem else message.source)
        if run is not None and fields.get("run_id", run.run_id) == run.run_id:
            self._advance(run, message, now_s)

    def tick(self, now_s: float) -> None:
        self._closed = self._closed or now_s >= self._closes_s
        for run in self._runs.values():
            if now_s < run.deadline_s:
                continue
            if run.step is _Step.SOUNDING:
                self._measure(run, now_s)
            elif run.repeats_left:
                run.repeats_left -= 1
                self._send_result(run, now_s)
            else:
                run.step, run.deadline_s = _Step.OVER, math.inf

    def _start_run(self, mac: bytes, run_id: bytes, now_s: float) -> None:
        is_group_address = mac[0] & 1
        # The matched vehicle may have missed its key, or failed to join, and can come again.
        welcome = mac == self._matched if self._matched else not self._closed
        if is_group_address or not welcome or not self._make_room(mac):
            return
        finding = self._runs[mac].finding if mac in self._runs else _Finding()
        run = self._runs[mac] = _Run(mac, run_id, finding)
        if self._network is not None:
            self._answer(run, now_s)

    def _make_room(self, mac: bytes) -> bool:
        if mac in self._runs or len(self._runs) < _MAX_VEHICLES:
            return True
        over = [run for run in self._runs.values() if run.step is _Step.OVER]
        if over:
            del self._runs[min(over, key=_likelihood).mac]
        return bool(over)

    def _answer(self, run: _Run, now_s: float) -> None:
        run.step, run.deadline_s = _Step.ANSWERED, now_s + _START_WAIT_S
        fields = {**_PARAMETERS, "forwarding_mac": run.mac, "run_id": run.run_id}
        self._send(Message(Kind.CM_SLAC_PARM_CNF, run.mac, fields))
        self._note_progress()

    def _advance(self, run: _Run, message: Message, now_s: float) -> None:
        match message.kind, run.step:
            case Kind.CM_START_ATTEN_CHAR_IND | Kind.CM_MNBC_SOUND_IND, _Step.ANSWERED:
                run.step, run.deadline_s = _Step.SOUNDING, now_s + _SOUNDING_S
            case Kind.CM_ATTEN_PROFILE_IND, _Step.ANSWERED | _Step.SOUNDING:
                # A modem that failed to measure a sound reports no groups.
                if message.fields["groups"] == CARRIER_GROUPS:
                    run.profiles.append(message.fields["attenuation_db"])
                if len(run.profiles) == SOUNDS:
                    self._measure(run, now_s)
            case Kind.CM_ATTEN_CHAR_RSP, _Step.MEASURED if run.repeats_left:
                run.repeats_left, run.deadline_s = 0, now_s + _MATCH_WAIT_S
            case Kind.CM_VALIDATE_REQ, _Step.MEASURED if message.destination != BROADCAST:
                self._send(Message(Kind.CM_VALIDATE_CNF, run.mac, {"result": _CANNOT_VALIDATE}))
            case Kind.CM_SLAC_MATCH_REQ, _Step.MEASURED:
                self._match(run, message)

    def _measure(self, run: _Run, now_s: float) -> None:
        sounds = len(run.profiles)
        enough = sounds >= self._settings.min_sounds
        if sounds:
            attenuation_db = fmean(self._mean_profile(run))
            standing = _Standing.NEAR if enough else _Standing.PATCHY
            if attenuation_db > self._settings.max_attenuation_db:
                standing = _Standing.FAINT
            run.finding = _Finding(standing, sounds, attenuation_db)
        if enough:
            # A faint vehicle gets its result too: that is how it tells us from its own charger.
            run.step, run.repeats_left = _Step.MEASURED, _RESULT_REPEATS
            self._send_result(run, now_s)
        else:
            run.step, run.deadline_s = _Step.OVER, math.inf
        self._note_progress()

    def _mean_profile(self, run: _Run) -> bytes:
        loss_db = self._settings.receive_loss_db
        groups = zip(*run.profiles, strict=True)
        return bytes(max(round(fmean(group) - loss_db), 0) for group in groups)

    def _send_result(self, run: _Run, now_s: float) -> None:
        run.deadline_s = now_s + (_RESULT_REPEAT_S if run.repeats_left else _MATCH_WAIT_S)
        fields = {
            "vehicle_mac": run.mac,
            "run_id": run.run_id,
            "sounds": len(run.profiles),
            "groups": CARRIER_GROUPS,
            "attenuation_db": self._mean_profile(run),
        }
        self._send(Message(Kind.CM_ATTEN_CHAR_IND, run.mac, fields))

    def _match(self, run: _Run, request: Message) -> None:
        for_us = request.fields["charger_mac"] == request.destination != BROADCAST
        nearest = run.finding.standing is _Standing.NEAR and run is self._likeliest()
        if self._network is None or not (for_us and nearest):
            return
        self._matched, self._runs = run.mac, {run.mac: run}
        run.repeats_left, run.deadline_s = 0, math.inf
        network = {"network_id": self._network.identifier, "key": self._network.key}
        fields = {**request.fields, **network, "length": _MATCH_CNF_LENGTH}
        self._send(Message(Kind.CM_SLAC_MATCH_CNF, run.mac, fields))
        self.progress = (
            f"SLAC matched vehicle {run.mac.hex(':')} at {run.finding.attenuation_db:.1f} dB, "
            "and gave it the network key."
        )

    def _likeliest(self) -> _Run:
        return max(self._runs.values(), key=_likelihood)

    def _note_progress(self) -> None:
        if not self._matched:
            self.progress, _ = self._explain(self._likeliest())

    def _explain(self, run: _Run) -> tuple[str, str]:
        """How far this vehicle came, and what to check if it comes no further."""
        vehicle, found, settings = f"Vehicle {run.mac.hex(':')}", run.finding, self._settings
        match found.standing:
            case _Standing.UNMEASURED:
                return (
                    f"{vehicle} asked for SLAC, but none of its sounds was measured.",
                    "Check that the modem has a charger's firmware, and its coupling to the pilot.",
                )
            case _Standing.FAINT:
                return (
                    f"{vehicle} was attenuated by {found.attenuation_db:.1f} dB in SLAC, over the "
                    f"{settings.max_attenuation_db:g} dB of slac.max_attenuation_db.",
                    "If it is this cell's vehicle, check the cable and the modem's coupling. "
                    "If it is a neighbour's, check that ours is awake.",
                )
            case _Standing.PATCHY:
                return (
                    f"{vehicle} had {found.sounds} of its {SOUNDS} SLAC sounds measured, and "
                    f"{settings.min_sounds} are needed.",
                    "Check the cable, and look for noise on the pilot, as from the cycler.",
                )
            case _Standing.NEAR:
                return (
                    f"{vehicle} was measured at {found.attenuation_db:.1f} dB in SLAC, but has not "
                    "asked to be matched.",
                    "It may find that too faint, or have chosen another charger. Check the cable, "
                    "slac.receive_loss_db, and crosstalk from other cells.",
                )


def _likelihood(run: _Run) -> tuple[_Standing, float]:
    return run.finding.standing, -run.finding.attenuation_db
