"""The default inertia and road load of 40 CFR 86.529-98, Figure F98-9."""

import math
from typing import NamedTuple

LIGHTEST_KG, HEAVIEST_KG = 95, 873  # loaded

# This line gives each A that the figure prints. No line does that for C, so it is listed, in
# 0.0001 N/(km/h)², for the classes from 100 kg up.
_A_N_PER_KG, _A_AT_ZERO_N = 0.08739434, -8.79224
# fmt: off
_C = (
    224, 227, 230, 233, 235, 238, 241, 244, 246, 249,
    252, 255, 257, 260, 263, 266, 268, 271, 274, 277,
    279, 282, 285, 288, 290, 293, 296, 299, 301, 304,
    307, 310, 312, 315, 317, 318, 319, 319, 320, 320,
    321, 322, 322, 323, 323, 324, 325, 325, 326, 327,
    327, 328, 328, 329, 330, 330, 331, 332, 332, 333,
    333, 334, 335, 335, 336, 336, 337, 338, 338, 339,
    339, 340, 341, 341, 342, 343, 343, 344,
)
# fmt: on


class DefaultLoad(NamedTuple):
    """F = A + C·v²."""

    inertia_kg: int
    a_n: float
    c_n_per_kmh2: float


def default_load(loaded_kg: float) -> DefaultLoad | None:
    """None outside the figure, where the regulation leaves the values to EPA."""
    whole_kg = math.floor(loaded_kg + 0.5)
    if not LIGHTEST_KG <= whole_kg <= HEAVIEST_KG:
        return None
    row = max((whole_kg - 96) // 10, 0)
    inertia_kg = 100 + 10 * row
    a_n = max(round(_A_N_PER_KG * inertia_kg + _A_AT_ZERO_N, 2), 0.0)
    return DefaultLoad(inertia_kg, a_n, _C[row] / 10_000)
