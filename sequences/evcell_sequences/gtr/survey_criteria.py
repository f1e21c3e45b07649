"""What excludes a vehicle from Part A (Annex 1)."""

from typing import Literal

Exclusion = Literal[
    "age-or-distance",
    "vehicle-type",
    "registration",
    "open-recall",
    "odometer",
    "overloaded",
    "unauthorised-repair",
    "battery-repaired",
    "tuning",
    "after-treatment",
    "maintenance",
    "service-history",
    "warning-light",
    "exhaust",
    "wheels",
    "damage",
    "unsafe",
]

EXCLUSIONS: dict[Exclusion, str] = {
    "age-or-distance": "its age or distance is not below that of Annex 4",
    "vehicle-type": "it is neither pure electric nor a plug-in hybrid",
    "registration": "it is not registered in a Contracting Party",
    "open-recall": "a recall or service campaign is still to be done",
    "odometer": "its odometer has not worked",
    "overloaded": "it has carried more than its maker allows",
    "unauthorised-repair": "it has had a major repair that was not authorised",
    "battery-repaired": "its traction battery was changed or repaired",
    "tuning": "its power was raised without authority",
    "after-treatment": "its after-treatment was modified, tampered with or damaged",
    "maintenance": "it was not maintained and used as its maker instructs",
    "service-history": "its service and repair history is incomplete",
    "warning-light": "a malfunction or SCR light is on",
    "exhaust": "its exhaust leaks, or a part that matters to emissions is damaged",
    "wheels": "a wheel does not turn freely",
    "damage": "a belt, cooler cover, hose, wire, injector or fuel line is damaged",
    "unsafe": "its tyres, body, electrics or brakes are unsafe",
}
