"""Small motorcycles for tests."""

from evcell_simulators.vehicle import Vehicle, load_vehicle

SEQUENCE = "motorcycle-range"


def motorcycle(usable_kwh, *, nominal_v=102, max_power_kw=25, **drivetrain):
    """The preset, but for these."""
    table = load_vehicle("motorcycle").model_dump()
    table["battery"] |= {
        "usable_kwh": usable_kwh,
        "nominal_v": nominal_v,
        "max_power_kw": max_power_kw,
    }
    table["drivetrain"] |= drivetrain
    return Vehicle(**table)
