"""The instruments of the simulated cell, and the `cell.toml` tables that describe them."""

import copy
from collections.abc import Mapping
from typing import Any, Literal

from evcell_drivers.roles import Role
from evcell_simulators.benches.serial_line import SerialLine
from evcell_simulators.instruments import field_io
from evcell_simulators.instruments.ac_meter import AcMeter
from evcell_simulators.instruments.analyzer import Analyzer
from evcell_simulators.instruments.can_nodes import DBC_PATH, CanNode, Dyno, VehicleBus
from evcell_simulators.instruments.contactor_io import ContactorIo
from evcell_simulators.instruments.control_units import ObdSocket
from evcell_simulators.instruments.cycler import Cycler
from evcell_simulators.instruments.dc_load import DcLoad
from evcell_simulators.instruments.isolation_monitor import IsolationMonitor
from evcell_simulators.instruments.modbus import ModbusInstrument
from evcell_simulators.instruments.safety_controller import SafetyController
from evcell_simulators.instruments.scpi import ScpiInstrument
from evcell_simulators.physics.world import World

Table = dict[str, Any]
# By driver. The board talks at 10 Hz even at rest, which would slow down days of virtual time.
PilotDriver = Literal["modbus-map", "chargebyte-som"]

_TABLES: dict[Role, Table] = {
    Role.CYCLER: {"driver": "ea-psb10000"},
    Role.ANALYZER: {
        "driver": "yokogawa-wt",
        "battery_element": 1,
        "port_element": 2,
        "port_discharge": "negative",
    },
    Role.CONTACTORS: {"driver": "wago-750"},
    Role.ISOLATION: {"driver": "bender-isocha425hv"},
    Role.AC_METER: {"driver": "eastron-sdm630"},
    Role.TRANSDUCERS: {
        "driver": "modbus-map",
        "signals": {
            "vehicle_voltage_v": {"table": "input", "address": 0, "scale": 0.1},
            "load_voltage_v": {"table": "input", "address": 1, "scale": 0.1},
            "current_a": {"table": "input", "address": 2, "type": "int16", "scale": 0.01},
        },
    },
    Role.PILOT: {
        "driver": "modbus-map",
        "signals": {
            "duty_percent": {"table": "holding", "address": 0, "scale": 0.1},
            "state": {"table": "holding", "address": 1, "offset": -ord("A")},
        },
        "output": {"table": "holding", "address": 0, "scale": 0.1},
    },
    Role.PLUG_LOCK: {
        "driver": "modbus-map",
        "signals": {"locked": {"table": "discrete", "address": 0}},
        "output": {"table": "coil", "address": 0},
    },
    Role.SWITCH: {
        "driver": "modbus-map",
        "signals": {"on": {"table": "discrete", "address": 0}},
        "output": {"table": "coil", "address": 0},
    },
    Role.LV_LOAD: {"driver": "rigol-dl3000"},
    Role.ACCESSORIES: {
        "driver": "modbus-map",
        "signals": {"level": {"table": "holding", "address": 0}},
        "output": {"table": "holding", "address": 0},
    },
    Role.HV_TAP: {
        "driver": "modbus-map",
        "signals": {
            "closed": {"table": "discrete", "address": 0},
            "voltage_v": {"table": "input", "address": 0, "scale": 0.1},
        },
        "output": {"table": "coil", "address": 0},
    },
    Role.AMBIENT: {
        "driver": "modbus-map",
        "signals": {"temperature_c": {"table": "input", "address": 0, "type": "float32"}},
    },
    Role.VEHICLE_BUS: {
        "driver": "can-map",
        "dbc": str(DBC_PATH),
        "signals": {
            "soc_percent": {"signal": "BMS_Status.StateOfCharge"},
            "voltage_v": {"signal": "BMS_Status.PackVoltage"},
            "current_a": {"signal": "BMS_Status.PackCurrent", "scale": -1},
            "discharge_limit_w": {"signal": "BMS_Detail.DischargeLimit", "scale": 1000},
            "warning_lamp": {"signal": "BMS_Detail.WarningLamp"},
            "motor_speed_rpm": {"signal": "Engine_Status.MotorSpeed"},
            "motor_power_w": {"signal": "Engine_Status.MotorPower", "scale": 1000},
            "battery_temperature_c": {"signal": "BMS_Detail.PackTemperature"},
            "engine_speed_rpm": {"signal": "Engine_Status.EngineSpeed"},
            "lv_voltage_v": {"signal": "Converter_Status.LowVoltage"},
            "fault": {"signal": "BMS_Detail.Fault"},
        },
    },
    Role.OBD: {
        "driver": "obd",
        "standard": ["soc_percent", "engine_speed_rpm", "lv_voltage_v", "voltage_v", "current_a"],
        "timeout_s": 0.18,
    },
    Role.DYNO: {
        "driver": "can-map",
        "dbc": str(DBC_PATH),
        "signals": {"speed_mps": {"signal": "Dyno_Status.RollerSpeed", "scale": 1 / 3.6}},
    },
}
_MONITOR_SIGNALS = {
    "onboard_soce_percent": {"signal": "BMS_Health.Soce"},
    "since_charge_days": {"signal": "BMS_Health.SinceCharge"},
    "battery_driving_mean_c": {"signal": "BMS_Health.MeanDriving"},
    "battery_charging_mean_c": {"signal": "BMS_Health.MeanCharging"},
    "odometer_km": {"signal": "BMS_Totals.Odometer"},
    "throughput_kwh": {"signal": "BMS_Totals.Throughput"},
}


class Rack:
    """An instrument or a bank of them for each role, sorted by the wire that it hangs on."""

    def __init__(self, world: World, pilot: PilotDriver = "modbus-map") -> None:
        self.scpi: dict[Role, ScpiInstrument] = {
            Role.CYCLER: Cycler(world),
            Role.ANALYZER: Analyzer(world),
        }
        self.scpi_banks: dict[Role, list[ScpiInstrument]] = {
            Role.LV_LOAD: [DcLoad(world, number) for number in (1, 2, 3)],
        }
        self.modbus_tcp: dict[Role, ModbusInstrument] = {
            Role.CONTACTORS: ContactorIo(world),
            Role.TRANSDUCERS: field_io.Transducers(world),
            Role.PILOT: field_io.PilotController(world),
            Role.PLUG_LOCK: field_io.PlugLock(world),
            Role.SWITCH: field_io.Outlet(world),
            Role.AMBIENT: field_io.Thermometer(world),
            Role.ACCESSORIES: field_io.AccessoryInterface(world),
            Role.HV_TAP: field_io.Tap(world),
        }
        self.modbus_rtu: dict[Role, ModbusInstrument] = {
            Role.ISOLATION: IsolationMonitor(world),
            Role.AC_METER: AcMeter(world),
        }
        self.can: dict[Role, CanNode] = {
            Role.VEHICLE_BUS: VehicleBus(world),
            Role.DYNO: Dyno(world),
            Role.OBD: ObdSocket(world),
        }
        self.serial: dict[Role, SerialLine] = {}
        self._tables = copy.deepcopy(_TABLES)
        if (packs := world.car.vehicle.battery.packs) > 1:
            del self._tables[Role.ANALYZER]["battery_element"]
            self._tables[Role.ANALYZER]["pack_elements"] = [1, *range(3, packs + 2)]
        if world.car.vehicle.monitor:
            self._tables[Role.VEHICLE_BUS]["signals"] |= _MONITOR_SIGNALS
        if pilot == "chargebyte-som":
            del self.modbus_tcp[Role.PILOT]
            self.serial[Role.PILOT] = SerialLine(SafetyController(world))
            self._tables[Role.PILOT] = {"driver": pilot}

    def device_tables(self, link_settings: Mapping[Role, Table]) -> dict[str, Table]:
        """A fresh `[devices.<role>]` table for each instrument, given how to reach it."""
        return {
            role.value: copy.deepcopy(table | link_settings[role])
            for role, table in self._tables.items()
        }
