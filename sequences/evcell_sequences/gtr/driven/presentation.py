"""What a report shows of the driven methods."""

from evcell_sequences.presentation import Column, Figure, Listing, Table

DRIVE = Listing(
    "The drive",
    (
        Figure("ended_by", "Break-off criterion"),
        Figure("break_off_s", "Break-off at", 2),
        Figure("final_soc_percent", "State of charge then", 1),
        Figure("distance_km", "Distance to the break-off", 3),
        Figure("driving_h", "Driving time", 3),
        Figure("mean_speed_kmh", "Mean speed", 1),
        Figure("final_from_s", "At the final speed from", 1),
        Figure("static_from_s", "Static discharge from", 1),
        Figure("trip_km", "Whole trip", 3),
        Figure("altitude_gain_m_per_100_km", "Altitude gain", 0, "m/100 km"),
        Figure("delta_km", "Δkm of the 3 % rule", 3),
        Figure("balance_percent", "Its consumption, against that before", 2),
        Figure("cycle_energy_wh", "Cycle energy demand", 1),
        Figure("reec_percent", "REEC of the last cycle", 2),
    ),
)
_START, _DISTANCE = Column("start_s", "Start", 1), Column("distance_km", "Distance", 3)
_DURATION, _ENERGY = Column("duration_s", "Duration", 1), Column("dc_wh", "DC energy", 1)
DRIVE_TABLES = (
    Table(
        "legs",
        "Legs",
        (
            Column("leg", "Leg"),
            _START,
            _DURATION,
            _DISTANCE,
            _ENERGY,
            Column("outside_s", "Outside the band", 1),
            Column("reec_percent", "REEC", 2),
        ),
        "The last includes the stop after the break-off, which is not in the UBE.",
    ),
    Table(
        "stages",
        "Stages of the hybrid",
        (Column("stage", "Stage"), _START, _DISTANCE, _ENERGY),
        "The UBE covers all three.",
    ),
    Table("breaks", "Breaks", (_START, _DURATION, Column("spread_c", "Temperature range", 1))),
)

READINGS = (
    (
        "Break-off",
        "Only a vehicle that is too slow, on a battery near empty, breaks off. The UBE runs to "
        "the end of the 4 s, and includes the breaks.",
    ),
    (
        "Breaks",
        "The tables limit the total. Each hour of driving that was begun gives 10 min. Past a "
        "table's end its last figure stands, unless break_allowance_min is given.",
    ),
    (
        "3 % rule",
        "Δkm is as far as 5 % of battery_energy_wh goes at the consumption before it. It may "
        "begin once half of that energy is used.",
    ),
)
DRIVE_READINGS = Listing(
    "How the driven methods were read",
    tuple(Figure(lambda run, text=text: text, title, ref="") for title, text in READINGS),  # type: ignore[misc]
    ref_title="",
)
