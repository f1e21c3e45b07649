"""The model is the judge in other tests, so these show that it can convict."""

import pytest

from evcell_simulators.physics.circuit import Watchdog
from evcell_simulators.physics.world import World
from support import car


class Bench:
    def __init__(self):
        self.now_s = 0.0
        self.world = World(car(10), lambda: self.now_s)
        self.world.circuit.coil_watchdog.arm(0, 3000)
        self.world.circuit.cycler.watchdog.arm(0, 1000)

    def set(self, cycler=None, **circuit):
        self.now_s += 1
        with self.world.change():
            vars(self.world.circuit).update(circuit)
            vars(self.world.circuit.cycler).update(cycler or {})
        return self

    def invite(self):
        return self.set(plugged=True, lock_coil=True, duty_percent=5, vehicle_ready=True)

    def pre_charge(self):
        source = {"output_on": True, "voltage_v": 435, "source_a": 1, "source_w": 500}
        return (
            self.invite()
            .set(positive_coil=True, negative_coil=True)
            .set(source)
            .set(inlet_closed=True)
        )

    def load(self, power_w=10_000):
        return self.pre_charge().set(
            {"voltage_v": 0, "source_a": 0, "sink_a": 200, "sink_w": power_w}
        )


def test_a_proper_discharge_is_no_violation_and_conserves_energy():
    bench = Bench().load()
    pack = bench.world.car.pack
    before_wh = pack.out_wh
    bench.now_s += 360
    bench.world.advance()
    assert pack.out_wh - before_wh == pytest.approx(1000, rel=0.002)
    assert not bench.world.safe
    bench.set({"output_on": False}).set(positive_coil=False, negative_coil=False)
    bench.set(vehicle_ready=False).set(lock_coil=False)
    assert bench.world.safe
    assert bench.world.audit.violations == []


@pytest.mark.parametrize(
    ("misdeed", "violation"),
    [
        (lambda b: b.load().set(positive_coil=False), "the junction box opened under load"),
        (lambda b: b.load().set(duty_percent=100), "the vehicle had to open under load"),
        (lambda b: b.load().set(lock_coil=False), "the plug was unlocked while live"),
        (
            lambda b: b.load().set(coil_watchdog=Watchdog()),
            "power flowed with no watchdog on the contactors",
        ),
        (
            lambda b: b.load().set({"watchdog": Watchdog()}),
            "power flowed with no watchdog on the cycler",
        ),
        (lambda b: b.load(40_000), "the load rose faster than 100 kW/s"),
        (
            lambda b: b.pre_charge().set({"voltage_v": 450}),
            "the cycler sourced power into the vehicle",
        ),
        (lambda b: b.invite().set(inlet_closed=True), "the vehicle closed onto a voltage mismatch"),
        (
            lambda b: b.set(
                {"output_on": True, "voltage_v": 400, "source_a": 1, "source_w": 400}
            ).set(positive_coil=True, negative_coil=True),
            "the junction box closed onto a voltage mismatch",
        ),
        (
            lambda b: (
                b.set(positive_coil=True, negative_coil=True)
                .set({"output_on": True, "voltage_v": 400, "source_a": 1, "source_w": 400})
                .set()
            ),
            "the cycler energised a plug that was not locked",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unsafe_act_is_listed(misdeed, violation):
    assert violation in misdeed(Bench()).world.audit.violations
