"""The SMCT's seven phases, and then a constant speed until the battery is empty (§10)."""

from evcell_sequences.j1634.dyno_params import SmctPlusParams
from evcell_sequences.j1634.full_depletion import FullDepletionTest
from evcell_sequences.j1634.plans import smct_plus_legs
from evcell_sequences.j1634.presentations import SMCT_PLUS
from evcell_sequences.steps.legs import Leg, Loop


class SmctPlus(FullDepletionTest[SmctPlusParams]):
    title = "Short multi-cycle test plus steady state"
    params_type = SmctPlusParams
    presentation = SMCT_PLUS
    soaks_clause = "§10.3.4"

    def legs(self) -> list[Leg | Loop]:
        return smct_plus_legs(self.run.params)
