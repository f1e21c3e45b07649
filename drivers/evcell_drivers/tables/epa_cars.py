"""A vehicle's road load from EPA's Test Car List, which has a row for each test of each car."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from evcell_drivers.inputs import InputError, quoted
from evcell_drivers.tables.model import Column, Options
from evcell_drivers.tables.reader import read_table

# The target coefficients are the road's. The set ones are what a dyno adds to its own losses.
_FIGURES = {
    "test_weight_lb": Column("weight", "lb", ("equivalent test weight", "etw"), blanks=True),
    "a_lbf": Column("target_a", "lbf", ("target coef a",), blanks=True),
    "b_lbf_per_mph": Column("target_b", "lbf/mph", ("target coef b",), blanks=True),
    "c_lbf_per_mph2": Column("target_c", "lbf/mph²", ("target coef c",), blanks=True),
}
_TEXTS = {
    "year": "model year",
    "manufacturer": "vehicle manufacturer name",
    "make": "represented test veh make",
    "model": "represented test veh model",
    "test_vehicle": "test vehicle id",
    "configuration": "test veh configuration",
    "test_number": "test number",
}
_COLUMNS = (
    *_FIGURES.values(),
    *(
        Column(name, aliases=(header,), kind="text", blanks=True, required=name == "model")
        for name, header in _TEXTS.items()
    ),
)
_MOST_LISTED = 15


@dataclass(frozen=True)
class Car:
    """One row."""

    place: str
    year: str
    manufacturer: str
    make: str
    model: str
    test_vehicle: str
    configuration: str
    test_number: str
    road_load: dict[str, float]  # by the parameters' names; it lacks what the row lacks

    @property
    def title(self) -> str:
        # Some rows have the year for a make, and some the model.
        make = self.manufacturer.partition(" ")[0] if self.make.isdigit() else self.make
        make = "" if self.model.casefold().startswith(make.casefold()) else make
        words = " ".join((self.year, make, self.model)).split()
        return "".join(filter(str.isprintable, " ".join(words)))[:150]

    @property
    def vehicle_id(self) -> str:
        number = "".join(filter(str.isprintable, self.test_number))[:30]
        return f"{self.title} (EPA test {number})" if number else self.title

    @property
    def params(self) -> dict[str, str | float]:
        return {"vehicle_id": self.vehicle_id, **self.road_load}

    @property
    def figures(self) -> str:
        weight, *coefficients = (self.road_load.get(key, math.nan) for key in _FIGURES)
        return "{:g} lb, A {:g}, B {:g}, C {:g}".format(weight, *coefficients)

    def answers_to(self, wanted: str) -> bool:
        """Each word must be one of its numbers, or be in its year, make or model."""
        numbers = self.test_number, self.test_vehicle, f"{self.test_vehicle}/{self.configuration}"
        known = {number.casefold() for number in numbers}
        named = set(_words(f"{self.year} {self.manufacturer} {self.make} {self.model}"))
        wanted = wanted.casefold().strip()
        return wanted in known or all(
            word in known or named.issuperset(_words(word)) for word in wanted.split()
        )


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", text.casefold())


def find_cars(
    path: Path, wanted: str, options: Options | None = None, *, notes: list[str]
) -> list[Car]:
    """The rows that match, of which there is at least one."""
    table = read_table(path, _COLUMNS, options)
    notes += table.notes
    cars = (
        Car(
            place=table.place(line),
            **{name: table[name][row] if name in table else "" for name in _TEXTS},
            road_load={
                key: figure
                for key, column in _FIGURES.items()
                if not math.isnan(figure := float(table[column.name][row]))
            },
        )
        for row, line in enumerate(table.lines)
    )
    if found := [car for car in cars if car.answers_to(wanted)]:
        return found
    raise InputError(
        f"{table.name}: no row matches {quoted(wanted)}. Give a test number, a test vehicle id, "
        "or whole words of the make and model; `evcell road-load FILE` lists them"
    )


def choose_car(path: Path, wanted: str, options: Options | None = None, *, notes: list[str]) -> Car:
    """The first row that matches, provided that all that do have the same road load."""
    found = find_cars(path, wanted, options, notes=notes)
    whole = [car for car in found if len(car.road_load) == len(_FIGURES)]
    if not whole:
        lacking = ", ".join(key for key in _FIGURES if key not in found[0].road_load)
        raise InputError(f"{found[0].place}: has no number for {lacking}")
    if any(car.road_load != whole[0].road_load for car in whole):
        raise InputError(_disagreement(path, wanted, whole))
    if len(found) > len(whole):
        notes.append(f"{path}: passed over {len(found) - len(whole)} matches that lack a figure")
    agreeing = f", as in {len(whole) - 1} more that match" if whole[1:] else ""
    notes.append(f"{whole[0].place}: {whole[0].vehicle_id}: {whole[0].figures}{agreeing}")
    return whole[0]


def _disagreement(path: Path, wanted: str, cars: Sequence[Car]) -> str:
    distinct: dict[tuple[str, str], Car] = {}
    for car in cars:
        distinct.setdefault((car.title, car.figures), car)
    lines = [f"  {car.vehicle_id}: {car.figures}" for car in distinct.values()]
    if len(lines) > _MOST_LISTED:
        lines[_MOST_LISTED:] = [f"  and {len(lines) - _MOST_LISTED} more: see `evcell road-load`"]
    head = f"{path}: the {len(cars)} rows that match {quoted(wanted)} differ in their road load"
    return "\n".join([f"{head}. Choose by a test number, or by more words:", *lines])
