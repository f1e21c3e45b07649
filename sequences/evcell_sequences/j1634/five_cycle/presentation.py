"""What the report of a five-cycle run shows."""

from dataclasses import replace

from evcell_sequences.j1634 import readings
from evcell_sequences.j1634.presentations import LABEL, RECHARGE, SMCT_DRIVE, drive_plots
from evcell_sequences.presentation import Column, Figure, Listing, Presentation, StoredRun, Table

_FACTOR = Figure("adjustment_factor", "Five-cycle adjustment factor", 4)
_ECONOMY = Figure("five_cycle_mpge", "Five-cycle economy", 1, "MPGe")
_STANDING = Figure("certification", "Standing")

# These two serve an analysis as well.
ADJUSTMENT_LISTINGS = (
    Listing(
        "Five-cycle results",
        (
            _FACTOR,
            _STANDING,
            Figure("energy_basis", "The energy that is compared"),
            *(
                Figure(f"five_cycle_{key}{basis}_wh_per_mi", f"{words}, {basis.upper()}", 2)
                for basis in ("dc", "ac")
                for key, words in (
                    ("city_", "City consumption"),
                    ("highway_", "Highway consumption"),
                    ("", "Combined consumption"),
                )
            ),
            Figure("five_cycle_ac_mi_per_kwh", "Combined economy, AC", 3),
            _ECONOMY,
        ),
    ),
    LABEL,
    Listing(
        "Two-cycle results, unadjusted",
        (
            Figure("two_cycle_source", "From"),
            Figure("city_dc_wh_per_mi", "City consumption, DC", 2),
            Figure("highway_dc_wh_per_mi", "Highway consumption, DC", 2),
            Figure("two_cycle_dc_wh_per_mi", "Combined consumption, DC", 2),
            Figure("two_cycle_ac_wh_per_mi", "Combined consumption, AC", 2),
            Figure("city_range_mi", "City range", 1),
            Figure("highway_range_mi", "Highway range", 1),
            Figure("city_mpge", "City economy", 1),
            Figure("highway_mpge", "Highway economy", 1),
        ),
    ),
)
_TEST = Column("test", "Test")
ADJUSTMENT_TABLES = (
    Table(
        "bags",
        "Five-cycle bags",
        (
            Column("bag", "Bag"),
            Column("distance_mi", "Distance", 3),
            Column("dc_wh", "DC energy", 1),
            Column("dc_wh_per_mi", "DC consumption", 2),
            Column("ac_wh_per_mi", "AC consumption", 2),
        ),
    ),
    Table(
        "allocations",
        "Recharge allocation",
        (
            _TEST,
            Column("recharge_ac_wh", "Recharge energy", 1),
            Column("ube_wh", "UBE", 1),
            Column("recharge_allocation_factor", "Factor", 4),
            Column("equations", "By Equations"),
        ),
    ),
    Table("coefficients", "Coefficients", (Column("name", "Name"), Column("value", "Value"))),
)

_COLD = Listing(
    "Cold FTP",
    (
        Figure("cold_dc_wh", "Net DC energy", 1),
        Figure("cold_distance_mi", "Distance driven", 3),
        Figure("cold_battery_c", "Battery at the start", 1),
        Figure("ended_by", "Ended by"),
        Figure("rules", "Rules for soak energy"),
    ),
)
_METERED = Table(
    "metered",
    "Metered AC energy",
    (
        _TEST,
        Column("kind", "For"),
        Column("from_s", "From", 0),
        Column("to_s", "To", 0),
        Column("ac_wh", "Energy", 1),
    ),
)

_COLD_TESTS = {
    "depletion": "The UDDS until the battery is empty, with a 10 min soak after each.",
    "two-udds": "Two UDDS with a 10 min soak between, as in 40 CFR 600.116-12(a)(11).",
}


def _room_bags(run: StoredRun) -> str:
    if run.params["room_bags"]:
        return "Carried over from an SMCT or SMCT+, as the operator gave them."
    return "Driven in this run. The measured HFEDS prepares the vehicle for the US06."


def _equations(run: StoredRun) -> str:
    return (
        "Those of 40 CFR 600.114-12 for vehicles that burn fuel, with the coefficients listed "
        "here. Appendix C, and EPA's variant for electric vehicles, are not applied."
    )


def _cold_ube(run: StoredRun) -> str | None:
    if run.results.get("energy_basis") != "AC":
        return None
    return (
        "One that was measured is always used. A battery at exactly 20 °C or -4 °C goes with the "
        "colder band."
    )


_READINGS = (
    Figure(_equations, "Equations", ref="§B.3.4"),
    Figure(_room_bags, "FTP, HFEDS and US06", ref="§B.3.2.1"),
    Figure(lambda run: _COLD_TESTS[run.params["cold_test"]], "Cold FTP", ref="§B.3.2.3"),
    Figure(_cold_ube, "UBE at -7 °C", ref="§B.2.1"),
    *readings.DRIVE,
    *readings.FULL_DEPLETION,
)
_DRIVES = (
    ("FTP, HFEDS and US06", "udds1", "key-off"),
    ("SC03", "hot-sc03-warm-up", "hot-key-off"),
    ("Cold FTP", "cold-udds1", "cold-key-off"),
)

FIVE_CYCLE = Presentation(
    headlines=(
        _FACTOR,
        Figure("label_combined_range_mi", "Label range", 0),
        _ECONOMY,
        _STANDING,
    ),
    results=(*ADJUSTMENT_LISTINGS, _COLD),
    tables=(*ADJUSTMENT_TABLES, _METERED, *SMCT_DRIVE.tables),
    plots=(
        *(
            replace(plot, title=plot.title.replace("Drive", title))
            for title, first, last in _DRIVES
            for plot in drive_plots(first, last)
        ),
        *RECHARGE.plots,
    ),
    annexes=(readings.readings(_READINGS),),
)
