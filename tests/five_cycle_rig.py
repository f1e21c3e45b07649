"""What a test needs to run `five-cycle`, with nothing from outside the repository."""

from support import car


def _made_up_sc03_mph():
    """Two hills. It is not the SC03, but has its duration, distance and top speed."""

    def hill(top_mph, held_s):
        rise = [top_mph * second / 40 for second in range(40)]
        return [0.0] * 20 + rise + [top_mph] * (held_s + 1) + rise[::-1]

    speeds = hill(54.8, 60) + hill(30.0, 207)
    return [round(mph, 2) for mph in speeds + [0.0] * (601 - len(speeds))]


SC03 = {"name": "made up", "speeds_mph": _made_up_sc03_mph()}

ROOM_BAGS = {
    name: {"distance_mi": miles, "dc_wh": miles * wh_per_mi}
    for name, miles, wh_per_mi in (
        ("FTP1", 3.59, 230),
        ("FTP2", 3.86, 170),
        ("FTP3", 3.59, 200),
        ("HFEDS", 10.26, 200),
        ("US06_CITY", 1.77, 300),
        ("US06_HIGHWAY", 6.24, 270),
    )
}

# With it, the first part is carried over, and the battery is empty early in the third cold UDDS.
SMALL_CAR = car(6)
CARRIED_OVER = {"sc03": SC03, "room_bags": ROOM_BAGS}

# It can drive the first part too.
LARGER_CAR = car(10)
WHOLE = {"sc03": SC03}
