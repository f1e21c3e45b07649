"""Damage by the bit. EXI is packed in bits, so most changes of structure shift all that follows."""


def damage(rng, data):
    """A few bits give way to a few others."""
    bits = bin(int.from_bytes(b"\1" + data))[3:]
    at = rng.randint(0, len(bits))
    removed = rng.choice((0, 1, 8, rng.randrange(24)))
    added = rng.choice((removed, rng.randrange(24)))
    bits = bits[:at] + "".join(rng.choices("01", k=added)) + bits[at + removed :]
    bits += "0" * (-len(bits) % 8)
    return int(bits or "0", 2).to_bytes(len(bits) // 8)
