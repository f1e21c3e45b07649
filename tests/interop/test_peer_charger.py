"""Our simulated vehicle against the peer's charger, over TCP.

The vehicle's clock stands still while it awaits an answer, so a stall of the JVM is no time-out.
"""

import asyncio
from itertools import groupby

import pytest

from evcell_drivers.iso15118 import v2gtp
from evcell_simulators.clock import run_virtual
from evcell_simulators.evcc import run_evcc
from evcell_simulators.physics.world import World
from interop.peers import Peer
from support import car

pytestmark = pytest.mark.interop

USABLE_WH = 20
LOAD_W = 10_000
RESPONSES = [
    "SupportedAppProtocolRes",
    "SessionSetupRes",
    "AuthorizationSetupRes",
    "AuthorizationRes",
    "ServiceDiscoveryRes",
    "ServiceDetailRes",
    "ServiceSelectionRes",
    "DcChargeParameterDiscoveryRes",
    "ScheduleExchangeRes",
    "DcCableCheckRes",
    "DcPreChargeRes",
    "PowerDeliveryRes",
    "DcChargeLoopRes",
    "PowerDeliveryRes",
    "DcWeldingDetectionRes",
    "SessionStopRes",
]


class Wire(asyncio.Protocol):
    """It stands between the vehicle and its socket, and notes what passes."""

    def __init__(self, port):
        self.requests, self.responses = [], []
        self.closed = asyncio.Event()
        self._port = port
        self._stream = v2gtp.MessageStream()
        self._dialling = False

    def awaits_peer(self):
        unanswered = len(self.requests) > len(self.responses)
        return self._dialling or (unanswered and not self.closed.is_set())

    async def dial(self, make_protocol):
        self._vehicle, self._dialling = make_protocol(), True
        await asyncio.get_running_loop().create_connection(lambda: self, "127.0.0.1", self._port)
        self._dialling = False

    def connection_made(self, transport):
        self._transport = transport
        self._vehicle.connection_made(self)

    def write(self, data):
        self.requests.append(v2gtp.message_in(data))
        self._transport.write(data)

    def close(self):
        self._transport.close()

    def data_received(self, data):
        self.responses += self._stream.feed(data)
        self._vehicle.data_received(data)

    def connection_lost(self, exc):
        self._vehicle.connection_lost(exc)
        self.closed.set()


class Station:
    """The power stage of the peer's charger, in our physical model."""

    def __init__(self, charger):
        self.world = World(car(USABLE_WH / 1000), asyncio.get_running_loop().time)
        self.loops = []  # what the charger understood of each request in the charge loop
        self.ending = None  # the reason that the charger gives
        self._charger = charger
        with self.world.change():
            circuit = self.world.circuit
            for watchdog in (circuit.coil_watchdog, circuit.cycler.watchdog):
                watchdog.arm(self.world.now_s, 3600)
            circuit.positive_coil = circuit.negative_coil = circuit.lock_coil = True
            circuit.plugged, circuit.duty_percent = True, 5
            self.world.car.discharge_mode = True

    def obey(self):
        command = self._charger.hear()
        with self.world.change():
            cycler = vars(self.world.circuit.cycler)
            match command:
                case {"event": "pre-charge", "voltage_v": voltage_v}:
                    # Just short, so that no current flows into the pack.
                    cycler.update(output_on=True, voltage_v=voltage_v - 2, source_a=2, source_w=900)
                case {"event": "loop"}:
                    self.loops.append(command)
                    cycler.update(voltage_v=0, source_a=0, sink_a=100, sink_w=LOAD_W)
                case {"event": "stop"}:
                    cycler.update(output_on=False)
                case {"event": "ended", "reason": reason}:
                    self.ending = reason


async def exchange_with(charger):
    loop = asyncio.get_running_loop()
    wire, station = Wire(charger.hear()["port"]), Station(charger)
    loop.hold_while(wire.awaits_peer)
    loop.add_reader(charger, station.obey)
    vehicle = asyncio.create_task(run_evcc(station.world, wire.dial))
    await wire.closed.wait()
    vehicle.cancel()
    return wire, station


def complete_exchange(folder, *options):
    with Peer("charger", folder, *options) as charger:
        wire, station = run_virtual(exchange_with(charger))
        while station.ending is None:
            station.obey()
    names = [name for name, _ in groupby(type(each).__name__ for each in wire.responses)]
    assert names == RESPONSES, station.ending
    assert all(each.response_code.name.startswith("OK") for each in wire.responses)
    assert station.ending.startswith("Communication session terminated")
    assert not station.world.circuit.inlet_closed
    assert station.world.audit.violations == []

    sent = [each for each in wire.requests if type(each).__name__ == "DcChargeLoopReq"]
    assert [loop["limit_w"] for loop in station.loops] == pytest.approx(
        [float(each.mode.ev_maximum_discharge_power) for each in sent]
    )
    return station


def test_our_vehicle_discharges_until_it_is_empty(tmp_path):
    station = complete_exchange(tmp_path)
    assert station.world.port_wh == pytest.approx(USABLE_WH, rel=0.05)
    assert station.loops[0]["soc_percent"] == 100
    assert station.loops[-1]["soc_percent"] <= 2


def test_our_vehicle_stops_when_the_peer_says_so(tmp_path):
    station = complete_exchange(tmp_path, "--loops-before-stop", 10)
    assert len(station.loops) == 10
    assert 80 < station.world.car.pack.soc_percent < 95
