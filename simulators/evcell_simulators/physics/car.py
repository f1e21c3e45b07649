"""The car around the pack: its driver, drivetrain, auxiliaries and on-board charger."""

import math
import random
from collections.abc import Sequence, Set

from evcell_simulators.physics.low_voltage import LowVoltageBus
from evcell_simulators.physics.pack import Pack
from evcell_simulators.vehicle import MPS_PER_MPH, Monitor, Vehicle

_DRIVER_LAG_S = 0.3
_DRIVER_WANDER_MPS = 0.12
_DRIVER_WANDER_PERIOD_S = 37.0
_WARM_UP_S = 600.0
_CHARGE_TAPERS_ABOVE_SOC = 0.97
_EVSE_STANDBY_W = 5.0
_CONDITIONING_W = 1500.0
_HEATS_BELOW_C, _COOLS_ABOVE_C = 20.0, 30.0
_CABIN_SETTLES_S = 600.0  # a time constant; at first the climate control works twice as hard
_GENERATOR_W = 5000.0
_ENGINE_RESTORES_S = 20.0  # a time constant
_HOLDS_SPEED_S = 5.0  # past the end of a trace, while the next one is on its way
_KWH_PER_KM = 1.1  # over its life so far
REDUCED_SHARE = 1 / 3  # of a load that has been turned down


class Car:
    def __init__(self, vehicle: Vehicle, rng: random.Random) -> None:
        self.vehicle = vehicle
        self.pack = Pack(vehicle.battery, vehicle.road_load.end_of_test_w)
        self.low_voltage = LowVoltageBus(vehicle.low_voltage)
        self.ignition_on = False  # awake, with the main contactors open
        self.key_on = False  # ready to drive
        self.engine_on = False
        self.hvac_hot = False
        self.accessory_share = 0.0  # of their full power
        self.hv_tool_w = 0.0  # a load on the high-voltage bus that is not the cell's
        self.static_w = 0.0  # a discharging system, which keeps to the pack's limit
        self.stored_codes = list(vehicle.obd.stored_codes)
        self.pending_codes = list(vehicle.obd.pending_codes)
        self.discharge_mode = False
        self.charge_mode = False  # from the DC port
        self.ac_plugged = False
        self.speed_mps = 0.0
        self.distance_m = 0.0
        self.ac_power_w = 0.0
        self.ac_energy_wh = 0.0
        self.driver_error_mps = 0.0
        self._wander_phase = rng.uniform(0, math.tau)
        self._trace_mps: Sequence[float] = ()
        self._trace_start_s = 0.0
        self._traction_w = 0.0
        self._charging_w = 0.0
        self._warm_up_left_wh = 0.0
        self._conditioning_left_wh = 0.0
        self._climate_w = 0.0
        self._cabin_left_wh = 0.0
        self._full = False
        self.bring_in(100)

    def become(self, vehicle: Vehicle) -> None:
        """Another car takes this one's place, on the same instruments."""
        self.vehicle = vehicle
        self.stored_codes[:] = vehicle.obd.stored_codes
        self.pending_codes[:] = vehicle.obd.pending_codes
        self.pack.become(vehicle.battery, vehicle.road_load.end_of_test_w)
        self.low_voltage.ratings = vehicle.low_voltage

    def bring_in(self, soc_percent: float) -> None:
        """Stand cold, switched off and unplugged at this state of charge."""
        self.pack.soc = min(soc_percent / 100, self.pack.full_soc)
        self.pack.lowest_soc, self.pack.recharged = self.pack.soc, False
        self.discharge_mode = self.charge_mode = self.ac_plugged = False
        self.switch_off()
        self.low_voltage.disconnect_loads()
        self.hv_tool_w = self.static_w = 0.0
        self._trace_mps = ()
        self._warm_up_left_wh = self.vehicle.drivetrain.warm_up_wh

    def stand_in(self, room_c: float) -> None:
        """Take on that room's temperature. The climate control will run whenever the key is on."""
        rated = self.vehicle.accessories
        self._climate_w = 0.0
        if not _HEATS_BELOW_C <= room_c <= _COOLS_ABOVE_C:
            self._climate_w = rated.hvac_hot_w if room_c < _HEATS_BELOW_C else rated.hvac_cold_w
        self._cabin_left_wh = self._climate_w * _CABIN_SETTLES_S / 3600
        self._warm_up_left_wh = self.vehicle.drivetrain.warm_up_wh

    def condition_cabin(self) -> None:
        """From the wall, so that the pack need not."""
        self.plug_in_ac()
        self._conditioning_left_wh, self._cabin_left_wh = self._cabin_left_wh, 0.0

    def unplug_conditioning(self) -> None:
        """What the wall has not yet given is left to the pack."""
        self.ac_plugged = False
        self._cabin_left_wh, self._conditioning_left_wh = self._conditioning_left_wh, 0.0

    def switch_off(self) -> None:
        self.key_on = self.ignition_on = False
        self.accessory_share = 0.0

    def follow(self, trace_mps: Sequence[float], now_s: float) -> None:
        """Have the driver follow a 1 Hz speed trace from now on."""
        self._trace_mps, self._trace_start_s = trace_mps, now_s

    def plug_in_ac(self) -> None:
        self.ac_plugged, self._full = True, False
        self._conditioning_left_wh = self.vehicle.charger.conditioning_wh
        self._warm_up_left_wh = self.vehicle.drivetrain.warm_up_wh  # it will have cooled by then

    def on_board_values(self) -> dict[str, float]:
        """What its monitor shows."""
        monitor = self.vehicle.monitor or Monitor()
        soce_percent = self.vehicle.battery.state_of_health_percent + monitor.bias_percent
        return {
            "onboard_soce_percent": min(max(soce_percent, 0.0), 100.0),
            "odometer_km": monitor.odometer_km + self.distance_m / 1000,
            "since_charge_days": 0.0 if self.pack.recharged else monitor.since_charge_days,
            "battery_driving_mean_c": 28.0,
            "battery_charging_mean_c": 31.0,
            "throughput_kwh": monitor.odometer_km * _KWH_PER_KM + self.pack.discharged_wh / 1000,
        }

    @property
    def port_awake(self) -> bool:
        return self.discharge_mode or self.charge_mode

    @property
    def awake(self) -> bool:
        """Its control units answer."""
        return self.ignition_on or self.key_on or self.port_awake

    @property
    def driven(self) -> bool:
        return self.key_on and bool(self._trace_mps)

    @property
    def traction_w(self) -> float:
        return self._traction_w

    @property
    def warning_lamp(self) -> bool:
        at_percent = self.vehicle.drivetrain.warning_lamp_soc_percent
        return self.key_on and at_percent is not None and self.pack.soc_percent <= at_percent

    @property
    def own_load_w(self) -> float:
        """The power that the car itself takes from the pack."""
        load_w = self._consumption_w + self.low_voltage.from_pack_w
        if self.static_w:
            load_w += min(self.static_w, self.pack.discharge_limit_w)
        return load_w - self._generated_w(load_w) if self.engine_on else load_w

    def _generated_w(self, load_w: float) -> float:
        """In a drive the engine holds the charge at which it started. Parked, it charges."""
        engine, pack = self.vehicle.engine, self.pack
        if not (engine and self.driven):
            return _GENERATOR_W if pack.soc < 1 else 0.0
        lacking_wh = (engine.starts_at_soc_percent / 100 - pack.soc) * pack.capacity_wh
        return max(load_w + lacking_wh * 3600 / _ENGINE_RESTORES_S, 0.0)

    @property
    def _consumption_w(self) -> float:
        if self.key_on:
            standing_w = self.vehicle.drivetrain.key_on_w + self._accessories_w + self.hv_tool_w
            climate_w = self._climate_w + self._cabin_w
            return standing_w + self._traction_w + self._warm_up_w + climate_w
        if self.port_awake:
            return self.vehicle.parked_w
        asleep_w = 0.0 if self.ac_plugged else self.vehicle.parked_w / 20
        return asleep_w - self._charging_w

    @property
    def _accessories_w(self) -> float:
        rated = self.vehicle.accessories
        return self.accessory_share * (rated.hvac_hot_w if self.hvac_hot else rated.hvac_cold_w)

    @property
    def _warm_up_w(self) -> float:
        return self._warm_up_left_wh * 3600 / _WARM_UP_S if self.driven else 0.0

    @property
    def _cabin_w(self) -> float:
        return self._cabin_left_wh * 3600 / _CABIN_SETTLES_S

    def settle(self, outlet_live: bool, faults: Set[str]) -> None:
        """Work out what follows at once from the switches."""
        engine = self.vehicle.engine
        low = engine is not None and self.pack.soc_percent <= engine.starts_at_soc_percent
        self.engine_on = "engine-start" in faults or (self.key_on and (low or self.engine_on))
        converting = self.key_on or self.port_awake or (self.ac_plugged and outlet_live)
        self.low_voltage.settle(
            converting=converting and "dcdc-fails" not in faults,
            awake=self.awake,
            outlet_live=outlet_live,
        )

    def step(self, now_s: float, dt_s: float, outlet_live: bool) -> None:
        """Decide what the car does from `now_s` for the next `dt_s`."""
        self.low_voltage.step(dt_s)
        if self.key_on:
            self._drive(self._wanted_speed_mps(now_s + dt_s), dt_s)
            self._warm_up_left_wh -= self._warm_up_w * dt_s / 3600
            self._cabin_left_wh -= self._cabin_w * dt_s / 3600
        else:
            self.speed_mps = self._traction_w = 0.0
        if self.ac_plugged and outlet_live:
            self._charge(dt_s)
        else:
            self.ac_power_w = self._charging_w = 0.0

    def _wanted_speed_mps(self, time_s: float) -> float:
        along_s = max(time_s - self._trace_start_s - _DRIVER_LAG_S, 0.0)
        second = math.floor(along_s)
        if second >= len(self._trace_mps) - 1:
            holds = self._trace_mps and along_s < len(self._trace_mps) + _HOLDS_SPEED_S
            return self._trace_mps[-1] if holds else 0.0
        before, after = self._trace_mps[second], self._trace_mps[second + 1]
        target_mps = before + (after - before) * (along_s - second)
        angle = self._wander_phase + math.tau * along_s / _DRIVER_WANDER_PERIOD_S
        error_mps = _DRIVER_WANDER_MPS * math.sin(angle) + self.driver_error_mps
        return max(target_mps + error_mps * min(target_mps / 5, 1.0), 0.0)

    def _drive(self, wanted_mps: float, dt_s: float) -> None:
        road, drivetrain = self.vehicle.road_load, self.vehicle.drivetrain
        if drivetrain.top_speed_mph:
            wanted_mps = min(wanted_mps, drivetrain.top_speed_mph * MPS_PER_MPH)
        start_mps, mass_kg = self.speed_mps, road.mass_kg
        drag_w = road.power_w((start_mps + wanted_mps) / 2)
        wheel_w = drag_w + mass_kg * (wanted_mps**2 - start_mps**2) / (2 * dt_s)
        available_w = self.pack.discharge_limit_w * drivetrain.efficiency
        if wheel_w > available_w:
            wheel_w = available_w
            gained_j = (wheel_w - road.power_w(start_mps)) * dt_s
            wanted_mps = math.sqrt(max(start_mps**2 + 2 * gained_j / mass_kg, 0.0))
        if wheel_w >= 0:
            self._traction_w = wheel_w / drivetrain.efficiency
        else:
            recovered_w = -wheel_w * drivetrain.regeneration
            self._traction_w = -min(recovered_w, self.pack.regeneration_limit_w)
        self.speed_mps = wanted_mps
        self.distance_m += (start_mps + wanted_mps) / 2 * dt_s

    def _charge(self, dt_s: float) -> None:
        charger, hours = self.vehicle.charger, dt_s / 3600
        room = self.pack.full_soc - self.pack.soc
        self._full = self._full or room < 1e-5
        conditioning_w = 0.0
        if self._full:
            self._charging_w = 0.0
            conditioning_w = min(_CONDITIONING_W, self._conditioning_left_wh / hours)
            self._conditioning_left_wh -= conditioning_w * hours
        else:
            taper = min(max(room / (1 - _CHARGE_TAPERS_ABOVE_SOC), 0.2), 1.0)
            to_fill_w = room * self.pack.capacity_wh / hours
            self._charging_w = min(self.vehicle.charger_w * charger.efficiency * taper, to_fill_w)
        self.ac_power_w = self._charging_w / charger.efficiency + conditioning_w + _EVSE_STANDBY_W
        self.ac_energy_wh += self.ac_power_w * hours
