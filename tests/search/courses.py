"""The courses of `phev-soc`, whose states depend on its plan and not on its flags."""

from phev_rig import params_for
from search.cases import Course

PHEV = "phev-soc"

_LEVELS = ("automated", "semi-automated", "manual")
_POINTS_TO_MOVE = {"hvac": -3, "lv-load": -3, "hv-load": -5, "partial-charge": 2}


def phev_course(method, by_percent=None, **others):
    params = params_for(method, by_percent or _POINTS_TO_MOVE[method], **others)
    if method == "hv-load" and params["automation"] != "automated":
        params["hv_power_w"] = 2000  # a person cannot keep up with a cycler's power
    return Course(PHEV, tuple(params.items()))


PHEV_COURSES = [
    *(phev_course(method, automation=level) for method in _POINTS_TO_MOVE for level in _LEVELS),
    phev_course("dc-port", -5),
    phev_course("dc-port", 5),
    phev_course("lv-load", fixed_load=True, soc_source="can"),
    phev_course("lv-load", soc_source="operator"),
    phev_course("hvac", automation="manual", soc_source="operator"),
]
