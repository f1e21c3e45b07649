"""What the reports of the J1634 sequences show."""

from dataclasses import replace

from evcell_sequences.j1634 import readings
from evcell_sequences.j1634.table_2 import TABLE_2
from evcell_sequences.presentation import (
    POWER_PLOT,
    SOC_PLOT,
    SPEED_PLOT,
    TEMPERATURE_PLOT,
    TROUBLE_CODES,
    VOLTAGE_PLOT,
    Column,
    Document,
    Figure,
    Listing,
    Plot,
    Presentation,
    Table,
)
from evcell_sequences.units import MPS_PER_MPH

_UBE = Figure("ube_wh", "Usable battery energy (UBE)", 1)
_RANGES = (
    Figure("city_range_mi", "City range, unadjusted", 1),
    Figure("highway_range_mi", "Highway range, unadjusted", 1),
)
_ECONOMIES = (
    Figure("city_mpge", "City economy, unadjusted", 1, "MPGe"),
    Figure("highway_mpge", "Highway economy, unadjusted", 1, "MPGe"),
)
_RANGE = Listing(
    "Range and energy consumption",
    (
        _UBE,
        Figure("total_ah", "Net charge from the battery", 2),
        *_RANGES,
        *_ECONOMIES,
        Figure("city_dc_wh_per_mi", "City consumption, DC", 2, "Wh/mi"),
        Figure("highway_dc_wh_per_mi", "Highway consumption, DC", 2, "Wh/mi"),
        Figure("city_ac_wh_per_mi", "City consumption, AC", 2, "Wh/mi"),
        Figure("highway_ac_wh_per_mi", "Highway consumption, AC", 2, "Wh/mi"),
        Figure("recharge_allocation_factor", "Recharge allocation factor", 4),
        Figure("thermal_conditioning", "With thermal conditioning"),
        Figure("prep_ended_by", "The prep discharge was ended by"),
        Figure("prep_final_soc_percent", "State of charge after the prep discharge", 1),
    ),
)

LABEL = Listing(
    "Label values",
    (
        Figure("label_factor", "Adjustment factor", 4),
        *(
            Figure(f"label_{cycle}_{key}", f"{cycle.capitalize()} {words}", 0)
            for key, words in (("range_mi", "range"), ("mpge", "economy"))
            for cycle in ("city", "highway", "combined")
        ),
    ),
    note="By 40 CFR 600.210-12 and 600.311-12, with 55 % city and 45 % highway.",
)
SEGMENTS = Listing(
    "Constant-speed segments",
    (
        Figure("mid_segment_mi", "In the middle of the test (CSC_M)", 2),
        Figure("final_segment_mi", "At its end (CSC_E)", 2),
    ),
)

_DRIVE_TOTALS = (
    Figure("dyno_wh", "Net DC energy on the dynamometer", 1),
    Figure("distance_mi", "Distance driven", 3),
    Figure("dyno_time_h", "Time on the dynamometer", 3),
)
_DRIVE = Listing(
    "Drive",
    (
        *_DRIVE_TOTALS,
        Figure("dyno_ah", "Net charge on the dynamometer", 2),
        Figure("rules", "Rules for soak energy"),
    ),
)

_DRIVE_TO_EMPTY = replace(
    _DRIVE,
    figures=(
        Figure("cycle", "Test"),
        *_DRIVE.figures,
        Figure("ended_by", "Ended by"),
        Figure("final_soc_percent", "State of charge at the end", 1),
    ),
)

_PORT_WH = Figure("discharge_wh", "Energy through the charge port", 1)
_PARASITIC_WH = Figure("parasitic_wh", "Parasitic energy", 1)
_DISCHARGE_H = Figure("discharge_h", "Time of the discharge", 3)
_THRESHOLD = Figure("eot_power_w", "End-of-test threshold", 0)
_SOCS = (
    Figure("initial_soc_percent", "State of charge at the start", 1),
    Figure("final_soc_percent", "State of charge at the end", 1),
)
_DISCHARGE = Listing(
    "DC discharge",
    (
        _PORT_WH,
        Figure("discharge_ah", "Charge through the charge port", 2),
        _PARASITIC_WH,
        Figure("parasitic_ah", "Parasitic charge", 2),
        _DISCHARGE_H,
        Figure("y_actual_h", "Test time y_actual", 3),
        Figure("y_actual_basis", "What that time covers"),
        Figure("rate_w", "Set power", 0),
        Figure("rate_a", "Set current", 2),
        _THRESHOLD,
        Figure("ended_by", "Ended by"),
        Figure("followed_vehicle_limit_s", "Time held down by the vehicle's limit", 1),
        *_SOCS,
    ),
)

_CHARGE_TOTALS = (
    Figure("recharge_ac_wh", "AC recharge energy", 1),
    Figure("charge_h", "Time to full charge", 3),
    Figure("soak_h", "Time of the soak", 3),
)
_CHARGE = Listing(
    "AC recharge",
    (
        *_CHARGE_TOTALS,
        Figure("outlet_voltage_v", "Outlet voltage", 1),
        Figure("metered_from_s", "First reading of the meter, on the run's clock", 0),
        Figure("metered_to_s", "Last reading of the meter, on the run's clock", 0),
    ),
)


def _wh_per_mi(row: Document) -> float | None:
    driven = row.get("kind", "phase") == "phase" and row["distance_mi"] > 0
    return row["dc_wh"] / row["distance_mi"] if driven else None


_PHASE, _START = Column("phase", "Phase"), Column("start_s", "Start", 1)
_TOTALS = (
    _START,
    Column("duration_s", "Duration", 1),
    Column("distance_mi", "Distance", 3),
    Column("dc_wh", "DC energy", 1),
    Column("dc_ah", "DC charge", 3),
    Column("dc_wh_per_mi", "Consumption", 2, "Wh/mi", _wh_per_mi),
)
RATINGS = (
    Column("er_percent", "Energy (ER)", 2),
    Column("dr_percent", "Distance (DR)", 2),
    Column("eer_percent", "Energy economy (EER)", 2),
    Column("ascr_percent", "Speed change (ASCR)", 2),
    Column("iwr_percent", "Inertial work (IWR)", 2),
    Column("rmsse_mph", "Speed error (RMSSE)", 2),
)
_DRIVE_TABLES = (
    Table("phases", "Phases", (_PHASE, Column("kind", "Kind"), *_TOTALS, Column("trace", "Trace"))),
    Table("phases.bags", "Bags", (_PHASE, Column("bag", "Bag"), *_TOTALS)),
    Table(
        "phases.excursions",
        "Speed excursions",
        (
            _PHASE,
            Column("start_s", "Start, in the phase", 1),
            Column("duration_s", "Duration", 2),
            Column("peak_mph", "Furthest from the trace", 2),
            Column("violation", "Violation"),
            Column("excused", "For lack of power"),
        ),
    ),
    Table(
        "j2951",
        "Drive ratings of SAE J2951",
        (_PHASE, *RATINGS),
        "Against the schedule. They have no limits, and do not affect the verdict.",
    ),
)


def drive_plots(first_state: str, last_state: str = "key-off") -> tuple[Plot, ...]:
    during = first_state, last_state
    return (
        replace(SPEED_PLOT, title="Drive: speed", during=during, shown_in=("mph", MPS_PER_MPH)),
        Plot("Drive: power", {"analyzer.battery_power_w": "Battery, discharge positive"}, during),
    )


_DRIVE_PLOTS = drive_plots("udds1")
_DISCHARGING = ("discharge", "unplug")
_DISCHARGE_PLOTS = (
    Plot(
        "Discharge: power",
        {"analyzer.battery_power_w": "Battery", "analyzer.port_power_w": "Charge port"},
        _DISCHARGING,
    ),
    Plot(
        "Discharge: the power that the vehicle offers",
        {
            "vehicle_link.discharge_limit_w": "By ISO 15118",
            "vehicle_bus.discharge_limit_w": "By the vehicle bus",
        },
        _DISCHARGING,
        levels=(_THRESHOLD,),
    ),
    Plot("Discharge: voltage", {"analyzer.battery_voltage_v": "Battery"}, _DISCHARGING),
)
_OUTLET_PLOTS = (
    Plot("Outlet power", {"ac_meter.power_w": "AC meter"}),
    Plot("Outlet voltage", {"ac_meter.voltage_v": "AC meter, RMS"}),
)
_CONDITION_PLOTS = (SOC_PLOT, TEMPERATURE_PLOT)
# What came through the charge port stands still once it is unplugged, so it is plotted apart.
_CAMPAIGN_SOC_PLOT = replace(
    SOC_PLOT, signals={"vehicle_bus.soc_percent": "Vehicle bus", "obd.soc_percent": "OBD"}
)
_PORT_SOC_PLOT = Plot(
    "Discharge: state of charge", {"vehicle_link.soc_percent": "By ISO 15118"}, _DISCHARGING
)

_SMCT_READINGS = readings.DRIVE + readings.MEASURED_DISCHARGE + readings.CHARGE + readings.CAMPAIGN
SMCT = Presentation(
    headlines=(_UBE, *_RANGES, *_ECONOMIES),
    results=(_RANGE, LABEL, _DRIVE, _DISCHARGE, _CHARGE, TROUBLE_CODES),
    tables=_DRIVE_TABLES,
    plots=(
        _CAMPAIGN_SOC_PLOT,
        TEMPERATURE_PLOT,
        *_DRIVE_PLOTS,
        *_DISCHARGE_PLOTS,
        _PORT_SOC_PLOT,
        *_OUTLET_PLOTS,
    ),
    annexes=(TABLE_2, readings.readings(_SMCT_READINGS)),
)
SMCT_DRIVE = Presentation(
    headlines=_DRIVE_TOTALS,
    results=(_DRIVE,),
    tables=_DRIVE_TABLES,
    plots=(*_DRIVE_PLOTS, *_CONDITION_PLOTS),
    annexes=(TABLE_2, readings.readings(readings.DRIVE)),
)
DRIVE_SCHEDULE = replace(SMCT_DRIVE, plots=(*drive_plots("phase"), *_CONDITION_PLOTS))


def _full_depletion(first_state: str, *own_readings: Figure) -> Presentation:
    taken = (*readings.DRIVE, *readings.FULL_DEPLETION, *own_readings, *readings.CHARGE)
    return Presentation(
        headlines=SMCT.headlines,
        results=(_RANGE, LABEL, _DRIVE_TO_EMPTY, SEGMENTS, _CHARGE),
        tables=_DRIVE_TABLES,
        plots=(*_CONDITION_PLOTS, *drive_plots(first_state), *_OUTLET_PLOTS),
        annexes=(TABLE_2, readings.readings(taken)),
    )


SCT = _full_depletion("first-of-pair")
MCT = _full_depletion("udds1", readings.CONSTANT_SPEED, readings.MID_TEST)
SMCT_PLUS = _full_depletion("udds1", readings.CONSTANT_SPEED)
DC_DISCHARGE = Presentation(
    headlines=(_PORT_WH, _PARASITIC_WH, _DISCHARGE_H),
    results=(_DISCHARGE, TROUBLE_CODES),
    plots=(*_DISCHARGE_PLOTS, *_CONDITION_PLOTS),
    annexes=(TABLE_2, readings.readings(readings.MEASURED_DISCHARGE)),
)
PREP_DISCHARGE = replace(
    DC_DISCHARGE,
    headlines=(*_SOCS, _DISCHARGE_H),
    annexes=(TABLE_2, readings.readings(readings.PREP_DISCHARGE)),
)
RECHARGE = Presentation(
    headlines=_CHARGE_TOTALS,
    results=(_CHARGE,),
    plots=(*_OUTLET_PLOTS, *_CONDITION_PLOTS),
    annexes=(TABLE_2, readings.readings(readings.CHARGE)),
)

_DC_CHARGE_TOTALS = (
    Figure("charge_wh", "Energy into the charge port", 1),
    Figure("charge_h", "Time of the charge", 3),
    *_SOCS,
)
DC_CHARGE = Presentation(
    headlines=_DC_CHARGE_TOTALS,
    results=(
        Listing("DC charge", (*_DC_CHARGE_TOTALS, Figure("charge_ah", "Charge into the port", 2))),
    ),
    plots=(POWER_PLOT, VOLTAGE_PLOT, *_CONDITION_PLOTS),
)
