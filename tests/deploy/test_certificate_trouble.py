"""No certificate is needed to make a cell safe."""

from support import evcell_json


def without_certificates(cell):
    devices = cell.config["devices"]
    link = devices["vehicle_link"] | {"transport": "tls", "certificates": "absent"}
    return {"devices": devices | {"vehicle_link": link}}


def test_safe_state_needs_no_certificate(cell):
    config = cell.write_config(**without_certificates(cell))
    report = evcell_json("safe-state", "--config", config, data=None)
    assert (report["safe"], report["lost_devices"]) == (True, {})
    cell.assert_safe()
