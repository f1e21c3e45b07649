"""Which UBE and recharge energy each test uses, by §B.2.1, §B.2.5 and §B.2.6."""

from dataclasses import dataclass

from evcell_sequences.j1634.five_cycle.settings import Declared, Settings

WARM_BATTERY_C, COLD_BATTERY_C = 20, -4
SHOWN_SHARE = 0.95  # Equation B1


@dataclass(frozen=True)
class Allocation:
    """One test's recharge allocation factor and its source. What is None is owed but unknown."""

    recharge_ac_wh: float | None
    ube_wh: float | None
    equations: str

    @property
    def factor(self) -> float | None:
        if self.recharge_ac_wh is None or self.ube_wh is None:
            return None
        return self.recharge_ac_wh / self.ube_wh


def cold_ube_carries_over(declared: Declared, battery_c: float | None) -> bool:
    """§B.2.1 puts exactly 20 °C and exactly -4 °C in no band. Each goes with the colder one."""
    if not declared.conditions_for_cold:
        return True
    if battery_c is None or battery_c <= COLD_BATTERY_C:
        return False
    return battery_c > WARM_BATTERY_C or meets_b1(declared)


def meets_b1(declared: Declared) -> bool:
    shown_wh, ube_wh = declared.cold_ube_shown_wh, declared.ube_wh
    return shown_wh is not None and ube_wh is not None and SHOWN_SHARE * ube_wh < shown_wh


def room_allocation(settings: Settings) -> Allocation:
    equations = "B19, B31" if settings.thermal_conditioning else "B18, B30"
    return Allocation(settings.recharge_ac_wh, settings.ube_wh, equations)


def sc03_allocation(settings: Settings) -> Allocation:
    if not settings.conditions_for_sc03 and settings.sc03_recharge_ac_wh is None:
        return _carried_over(settings)
    ac_wh = _plus(settings.sc03_recharge_ac_wh, settings.sc03_dyno_conditioning_ac_wh)
    return Allocation(ac_wh, settings.ube_wh, "B4, B21, B26, B28, B33")


def cold_allocation(settings: Settings) -> Allocation:
    """A UBE that was measured is used even where it might have been carried over."""
    if not settings.conditions_for_cold and settings.cold_recharge_ac_wh is None:
        return _carried_over(settings)
    ac_wh = _plus(settings.cold_recharge_ac_wh, settings.cold_dyno_conditioning_ac_wh)
    if settings.cold_ube_wh is None and cold_ube_carries_over(settings, settings.cold_battery_c):
        return Allocation(ac_wh, settings.ube_wh, "B2, B20, B24, B29, B32")
    return Allocation(ac_wh, settings.cold_ube_wh, "B3, B20, B25, B29, B32")


def _carried_over(settings: Settings) -> Allocation:
    equations = "B23, B27" if settings.thermal_conditioning else "B22, B27"
    return Allocation(settings.recharge_ac_wh, settings.ube_wh, equations)


def _plus(recharge_ac_wh: float | None, conditioning_ac_wh: float) -> float | None:
    return None if recharge_ac_wh is None else recharge_ac_wh + conditioning_ac_wh
