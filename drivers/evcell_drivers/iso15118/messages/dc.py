"""The messages of DC transfer. BPT is bidirectional power transfer."""

from typing import Annotated

from evcell_drivers.iso15118.exi import (
    Binary,
    Element,
    Integer,
    Rational,
    Repeated,
    Schema,
    Text,
    Unsupported,
)
from evcell_drivers.iso15118.messages.basic import (
    EvseStatus,
    NumericId,
    Percent,
    Processing,
    Request,
    Response,
    UnsignedInt,
    UnsignedLong,
    UnsignedShort,
)


class DcCpdReqEnergyTransferMode(Element):
    ev_maximum_charge_power: Rational
    ev_minimum_charge_power: Rational
    ev_maximum_charge_current: Rational
    ev_minimum_charge_current: Rational
    ev_maximum_voltage: Rational
    ev_minimum_voltage: Rational
    target_soc: Percent | None = None


class BptDcCpdReqEnergyTransferMode(DcCpdReqEnergyTransferMode):
    ev_maximum_discharge_power: Rational
    ev_minimum_discharge_power: Rational
    ev_maximum_discharge_current: Rational
    ev_minimum_discharge_current: Rational


class DcChargeParameterDiscoveryReq(Request):
    mode: BptDcCpdReqEnergyTransferMode | DcCpdReqEnergyTransferMode


class DcCpdResEnergyTransferMode(Element):
    evse_maximum_charge_power: Rational
    evse_minimum_charge_power: Rational
    evse_maximum_charge_current: Rational
    evse_minimum_charge_current: Rational
    evse_maximum_voltage: Rational
    evse_minimum_voltage: Rational
    evse_power_ramp_limitation: Rational | None = None


class BptDcCpdResEnergyTransferMode(DcCpdResEnergyTransferMode):
    evse_maximum_discharge_power: Rational
    evse_minimum_discharge_power: Rational
    evse_maximum_discharge_current: Rational
    evse_minimum_discharge_current: Rational


class DcChargeParameterDiscoveryRes(Response):
    mode: BptDcCpdResEnergyTransferMode | DcCpdResEnergyTransferMode


class DcCableCheckReq(Request):
    pass


class DcCableCheckRes(Response):
    evse_processing: Processing


class DcPreChargeReq(Request):
    ev_processing: Processing
    ev_present_voltage: Rational
    ev_target_voltage: Rational


class DcPreChargeRes(Response):
    evse_present_voltage: Rational


class DisplayParameters(Element):
    present_soc: Percent | None = None
    minimum_soc: Percent | None = None
    target_soc: Percent | None = None
    maximum_soc: Percent | None = None
    remaining_time_to_minimum_soc: UnsignedInt | None = None
    remaining_time_to_target_soc: UnsignedInt | None = None
    remaining_time_to_maximum_soc: UnsignedInt | None = None
    charging_complete: bool | None = None
    battery_energy_capacity: Rational | None = None
    inlet_hot: bool | None = None


class AbstractControlMode(Unsupported):
    """The head of a substitution group, which has a code although nobody may send it."""


class DynamicDcClReqControlMode(Element):
    departure_time: UnsignedInt | None = None
    ev_target_energy_request: Rational
    ev_maximum_energy_request: Rational
    ev_minimum_energy_request: Rational
    ev_maximum_charge_power: Rational
    ev_minimum_charge_power: Rational
    ev_maximum_charge_current: Rational
    ev_maximum_voltage: Rational
    ev_minimum_voltage: Rational


class BptDynamicDcClReqControlMode(DynamicDcClReqControlMode):
    ev_maximum_discharge_power: Rational
    ev_minimum_discharge_power: Rational
    ev_maximum_discharge_current: Rational
    ev_maximum_v2x_energy_request: Rational | None = None
    ev_minimum_v2x_energy_request: Rational | None = None


class ScheduledDcClReqControlMode(Element):
    ev_target_energy_request: Rational | None = None
    ev_maximum_energy_request: Rational | None = None
    ev_minimum_energy_request: Rational | None = None
    ev_target_current: Rational
    ev_target_voltage: Rational
    ev_maximum_charge_power: Rational | None = None
    ev_minimum_charge_power: Rational | None = None
    ev_maximum_charge_current: Rational | None = None
    ev_maximum_voltage: Rational | None = None
    ev_minimum_voltage: Rational | None = None


class BptScheduledDcClReqControlMode(ScheduledDcClReqControlMode):
    ev_maximum_discharge_power: Rational | None = None
    ev_minimum_discharge_power: Rational | None = None
    ev_maximum_discharge_current: Rational | None = None


class DcChargeLoopReq(Request):
    display_parameters: DisplayParameters | None = None
    meter_info_requested: bool
    ev_present_voltage: Rational
    mode: (
        BptDynamicDcClReqControlMode
        | BptScheduledDcClReqControlMode
        | AbstractControlMode
        | DynamicDcClReqControlMode
        | ScheduledDcClReqControlMode
    )


class MeterInfo(Element):
    meter_id: Annotated[str, Text(32)]
    charged_energy_reading_wh: UnsignedLong
    bpt_discharged_energy_reading_wh: UnsignedLong | None = None
    capacitive_energy_reading_varh: UnsignedLong | None = None
    bpt_inductive_energy_reading_varh: UnsignedLong | None = None
    meter_signature: Annotated[bytes, Binary(64)] | None = None
    meter_status: Annotated[int, Integer(-(2**15), 2**15 - 1)] | None = None
    meter_timestamp: UnsignedLong | None = None


class DetailedCost(Element):
    amount: Rational
    cost_per_unit: Rational


class DetailedTax(Element):
    tax_rule_id: NumericId
    amount: Rational


class Receipt(Element):
    time_anchor: UnsignedLong
    energy_costs: DetailedCost | None = None
    occupancy_costs: DetailedCost | None = None
    additional_services_costs: DetailedCost | None = None
    overstay_costs: DetailedCost | None = None
    tax_costs: Annotated[tuple[DetailedTax, ...], Repeated(10)] = ()


class DynamicDcClResControlMode(Element):
    departure_time: UnsignedInt | None = None
    minimum_soc: Percent | None = None
    target_soc: Percent | None = None
    ack_max_delay: UnsignedShort | None = None
    evse_maximum_charge_power: Rational
    evse_minimum_charge_power: Rational
    evse_maximum_charge_current: Rational
    evse_maximum_voltage: Rational


class BptDynamicDcClResControlMode(DynamicDcClResControlMode):
    evse_maximum_discharge_power: Rational
    evse_minimum_discharge_power: Rational
    evse_maximum_discharge_current: Rational
    evse_minimum_voltage: Rational


class ScheduledDcClResControlMode(Element):
    evse_maximum_charge_power: Rational | None = None
    evse_minimum_charge_power: Rational | None = None
    evse_maximum_charge_current: Rational | None = None
    evse_maximum_voltage: Rational | None = None


class BptScheduledDcClResControlMode(ScheduledDcClResControlMode):
    evse_maximum_discharge_power: Rational | None = None
    evse_minimum_discharge_power: Rational | None = None
    evse_maximum_discharge_current: Rational | None = None
    evse_minimum_voltage: Rational | None = None


class DcChargeLoopRes(Response):
    evse_status: EvseStatus | None = None
    meter_info: MeterInfo | None = None
    receipt: Receipt | None = None
    evse_present_current: Rational
    evse_present_voltage: Rational
    evse_power_limit_achieved: bool
    evse_current_limit_achieved: bool
    evse_voltage_limit_achieved: bool
    mode: (
        BptDynamicDcClResControlMode
        | BptScheduledDcClResControlMode
        | AbstractControlMode
        | DynamicDcClResControlMode
        | ScheduledDcClResControlMode
    )


class DcWeldingDetectionReq(Request):
    ev_processing: Processing


class DcWeldingDetectionRes(Response):
    evse_present_voltage: Rational


SCHEMA = Schema(
    global_elements=48,
    roots={
        11: DcCableCheckReq,
        12: DcCableCheckRes,
        13: DcChargeLoopReq,
        14: DcChargeLoopRes,
        15: DcChargeParameterDiscoveryReq,
        16: DcChargeParameterDiscoveryRes,
        17: DcPreChargeReq,
        18: DcPreChargeRes,
        19: DcWeldingDetectionReq,
        20: DcWeldingDetectionRes,
    },
)
