"""How far to drive in the MCT's mid-test segment (Appendix A)."""

from collections.abc import Mapping

from evcell_sequences.j1634.dyno_params import MctParams
from evcell_sequences.road_load import estimate_drive_wh
from evcell_sequences.schedules import schedule

_UDDS_MI, _HFEDS_MI = 7.45, 10.26
_CYCLES_MI = 4 * _UDDS_MI + 2 * _HFEDS_MI
_BATTERY_EFFICIENCY = 0.95
_HIGHWAY_PER_CITY_RANGE = 0.9
_CRUISE_DISCOUNT = 0.8


def mid_test_mi(params: MctParams, measured_wh: Mapping[str, float]) -> float:
    """`measured_wh` has the phases driven so far. Until they are, Method 1 can only estimate."""
    if params.mid_test_mi is not None:
        return params.mid_test_mi
    if params.mid_test_method == "range":
        csc_mi, cycles_mi = _ranges_mi(params)
        return max(_CRUISE_DISCOUNT * (csc_mi - cycles_mi - params.reserve * csc_mi), 0)  # Eq. A2
    assert params.csc_wh_per_mi is not None
    left_wh = (1 - params.reserve) * _ube_wh(params) - _cycles_wh(params, measured_wh)
    return max(left_wh / params.csc_wh_per_mi, 0)  # Equation A1


def final_segment_percent(params: MctParams, mid_mi: float) -> float | None:
    """The share of the distance that would be left for CSC_E, if the estimates can tell."""
    if params.csc_range_estimated_mi is not None:
        csc_mi, cycles_mi = _ranges_mi(params)
        both_mi = csc_mi - cycles_mi
    elif params.csc_wh_per_mi is not None and _ube_wh(params):
        both_mi = (_ube_wh(params) - _cycles_wh(params, {})) / params.csc_wh_per_mi
    else:
        return None
    return 100 * (both_mi - mid_mi) / (max(both_mi, 0) + _CYCLES_MI)


def _ube_wh(params: MctParams) -> float:
    return params.ube_estimated_wh or _BATTERY_EFFICIENCY * (params.recharge_dc_wh or 0)


def _cycles_wh(params: MctParams, measured_wh: Mapping[str, float]) -> float:
    def energy_wh(given_wh: float | None, phase: str, cycle: str) -> float:
        return given_wh or measured_wh.get(phase) or estimate_drive_wh(params, schedule(cycle))

    udds_wh = energy_wh(params.udds_wh, "UDDS2", "udds")
    return 4 * udds_wh + 2 * energy_wh(params.hfeds_wh, "HFEDS1", "hfeds")


def _ranges_mi(params: MctParams) -> tuple[float, float]:
    """The range at constant speed, and how much of it the six cycle phases take."""
    city_mi, highway_mi = params.city_range_estimated_mi, params.highway_range_estimated_mi
    csc_mi = params.csc_range_estimated_mi
    highway_mi = highway_mi or csc_mi or _HIGHWAY_PER_CITY_RANGE * (city_mi or 0)  # Equation A3
    csc_mi, city_mi = csc_mi or highway_mi, city_mi or highway_mi / _HIGHWAY_PER_CITY_RANGE
    return csc_mi, csc_mi * (4 * _UDDS_MI / city_mi + 2 * _HFEDS_MI / highway_mi)
