"""What the vehicle says of its battery."""

from evcell_drivers.inputs import Model
from evcell_sequences.run import Halt, Run

BUS_LIMIT_W = "vehicle_bus.discharge_limit_w"
BUS_SOC = "vehicle_bus.soc_percent"
BUS_TEMPERATURE = "vehicle_bus.battery_temperature_c"
LINK_SOC = "vehicle_link.soc_percent"
SOC_SOURCES = (BUS_SOC, LINK_SOC)  # the finer one first
DEFAULT_MAX_BATTERY_C = 60.0


def soc_percent(run: Run[Model]) -> float | None:
    return next((soc for soc in map(run.value, SOC_SOURCES) if soc is not None), None)


def rely_on(run: Run[Model], sources: tuple[str, ...], key: str, what: str) -> None:
    """Have the guard watch the first of these signals that there is."""
    for signal in sources:
        if run.value(signal) is not None:
            run.watch(signal)
            return
    raise Halt(
        "vehicle-signal-missing",
        f"The vehicle does not report {what}, which {key} needs: "
        f"there is no {' or '.join(sources)}.",
    )


def watched_temperature_limit_c(run: Run[Model]) -> float | None:
    """None if the operator has set none, and the vehicle reports no temperature."""
    if _given_limit_c(run) is None and run.value(BUS_TEMPERATURE) is None:
        return None
    rely_on(run, (BUS_TEMPERATURE,), "max_battery_temperature_c", "its battery temperature")
    return _given_limit_c(run) or DEFAULT_MAX_BATTERY_C


async def require_cool_battery(run: Run[Model]) -> None:
    if run.value(BUS_TEMPERATURE) is None:
        return
    (temperature,) = await run.read(BUS_TEMPERATURE)
    require_below(temperature.value, _given_limit_c(run) or DEFAULT_MAX_BATTERY_C)


def require_below(temperature_c: float, limit_c: float) -> None:
    if temperature_c >= limit_c:
        raise Halt(
            "battery-hot",
            f"The battery is at {temperature_c:.0f} °C, and its limit is {limit_c:g} °C. "
            "Let it cool, and check the vehicle's cooling.",
        )


def _given_limit_c(run: Run[Model]) -> float | None:
    return getattr(run.params, "max_battery_temperature_c", None)
