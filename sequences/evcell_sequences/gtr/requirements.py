"""The minimum performance requirements of Annex 4, and the accessory loads of Annex 5."""

from math import inf
from typing import Literal, NamedTuple

Category = Literal["2", "1-2"]
Brakes = Literal["hydraulic", "electric", "pneumatic"]


class Requirement(NamedTuple):
    """It holds from the start of life to the age or the distance, whichever comes first."""

    age_years: int
    distance_km: int
    soce_percent: float  # the same for pure electric vehicles and for hybrids


class RequirementTable(NamedTuple):
    name: str
    category: Category
    heaviest_kg: float
    metrics: dict[str, Requirement]


IN_EVERY_TABLE = Requirement(6, 150_000, 70)
_LIGHTER_TRUCK_KG = 16_000

_TABLES = (
    RequirementTable(
        "A4/1",
        "2",
        _LIGHTER_TRUCK_KG,
        {
            "A": IN_EVERY_TABLE,
            "B": Requirement(8, 300_000, 70),
            "C": Requirement(8, 400_000, 70),
            "D": Requirement(10, 375_000, 65),
        },
    ),
    RequirementTable(
        "A4/2",
        "2",
        inf,
        {
            "E": IN_EVERY_TABLE,
            "F": Requirement(8, 600_000, 70),
            "G": Requirement(12, 700_000, 55),
            "H": Requirement(15, 875_000, 50),
        },
    ),
    RequirementTable(
        "A4/3",
        "1-2",
        5000,
        {
            "A": IN_EVERY_TABLE,
            "B": Requirement(8, 160_000, 65),
            "C": Requirement(8, 300_000, 70),
            "D": Requirement(10, 200_000, 60),
        },
    ),
    RequirementTable(
        "A4/4",
        "1-2",
        7500,
        {
            "E": IN_EVERY_TABLE,
            "F": Requirement(8, 300_000, 65),
            "G": Requirement(8, 500_000, 70),
            "H": Requirement(10, 375_000, 60),
        },
    ),
    RequirementTable(
        "A4/5",
        "1-2",
        inf,
        {
            "I": IN_EVERY_TABLE,
            "J": Requirement(8, 600_000, 70),
            "K": Requirement(12, 700_000, 50),
            "P": Requirement(15, 875_000, 45),
        },
    ),
)


def table_for(category: Category, gross_mass_kg: float) -> RequirementTable:
    return next(t for t in _TABLES if t.category == category and gross_mass_kg <= t.heaviest_kg)


def default_accessory_w(category: Category, gross_mass_kg: float, brakes: Brakes | None) -> float:
    """Table A5/1. It leaves out exactly 16 t, which goes with the lighter class as in Annex 4."""
    if category == "1-2":
        raise ValueError("Annex 5 has no loads for category 1-2; give accessory_w")
    if gross_mass_kg > _LIGHTER_TRUCK_KG:
        return 2300.0
    if brakes is None:
        raise ValueError("brakes: is needed for the Annex 5 load of a vehicle of up to 16 t")
    return 1600.0 if brakes == "pneumatic" else 900.0
