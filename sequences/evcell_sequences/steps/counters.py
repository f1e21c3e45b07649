"""The analyzer's energy and charge counters."""

from evcell_drivers.inputs import Model
from evcell_sequences.run import Halt, Run

BATTERY_WH = "analyzer.battery_energy_wh"
BATTERY_AH = "analyzer.battery_charge_ah"
PORT_WH = "analyzer.port_energy_wh"
PORT_AH = "analyzer.port_charge_ah"
_INTEGRATING = "analyzer.integrating"


async def restart_counters(run: Run[Model]) -> None:
    await run.restart_integration()
    await run.read(_INTEGRATING)
    require_counting(run)


def require_counting(run: Run[Model]) -> None:
    """Stopped counters still read as good numbers, so the guard would not notice."""
    if run.value(_INTEGRATING) == 0:
        raise Halt(
            "analyzer-stopped",
            "The power analyzer is not integrating, so energy would go unmeasured. "
            "Check its integration mode and timer, and keep hands off its panel.",
        )
