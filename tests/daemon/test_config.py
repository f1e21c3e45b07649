"""No test here opens a link: the example's addresses are never contacted."""

import asyncio
import codecs

import pytest

from evcell.cell import Cell
from evcell.config import load_config
from evcell_drivers.inputs import InputError
from evcell_drivers.links.wire import WireLinks
from evcell_sequences.j1634.smct import Smct
from support import ROOT

EXAMPLE = (ROOT / "deploy" / "cell.toml").read_text()


def build(folder, content):
    path = folder / "cell.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())

    async def make():
        return Cell(load_config(path), WireLinks(), folder)

    return asyncio.run(make())


@pytest.mark.parametrize(
    "content",
    [
        EXAMPLE.encode(),
        codecs.BOM_UTF8 + EXAMPLE.replace("\n", "\r\n").encode(),
        EXAMPLE.encode("utf-16"),
    ],
    ids=["utf-8", "notepad", "utf-16"],
)
def test_the_example_has_all_that_an_smct_needs(tmp_path, content):
    cell = build(tmp_path, content)
    assert Smct.roles <= cell.devices.keys()
    assert set(Smct.signals) <= cell.board.values.keys()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('cell = "cell-1"', 'cell = "a/#"', "cell: should be 1 to 64"),
        ('cell = "cell-1"', "cell = cell-1", "not valid TOML: .*line 3"),
        (
            "max_current_a = 80",
            "max_current = 80",
            "limits: unknown key 'max_current' .*'max_current_a'",
        ),
        (
            "max_current_a = 80",
            "max_current_a = -80",
            "limits.max_current_a: should be greater than 0",
        ),
        ("max_current_a = 80", "max_current_a = inf", "limits.max_current_a: should be a finite"),
        ("[mqtt]", "[rates]\npower_hz = 1\n[mqtt]", "rates.power_hz: should be greater"),
        ("[devices.dyno]", "[devices.dino]", "unknown role 'dino' .*'dyno'"),
        ("[devices.plug_lock]", "[devices.vehicle_bus]", "devices.plug_lock: is required"),
        ('"ea-psb10000"', '"ea-psb1000"', "devices.cycler.driver: unknown driver .*'ea-psb10000'"),
        (
            '"ea-psb10000"',
            '"wago-750"',
            "devices.cycler.driver: 'wago-750' is a driver for contactors",
        ),
        ("watchdog_s = 1", "watchdog = 1", "devices.cycler: unknown key 'watchdog'"),
        ("watchdog_s = 1", "watchdog_s = 3", "devices.contactors.watchdog_s: must be at least 6.5"),
        ("watchdog_s = 3", "stale_after_s = 60", "devices.contactors.stale_after_s"),
        ("full_scale_w = 60000", "", "devices.analyzer.full_scale_w: is required"),
        ("2027-06-30", "20270630", "devices.cycler.calibration_due: should be a date"),
        ("signals.speed_mps", "signals.speed_mph", "devices.dyno.signals.*speed_m"),
        ('transport = "tls"', "", "devices.vehicle_link.transport: is required"),
    ],
)
def test_a_mistake_is_named_by_its_key_and_cause(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        build(tmp_path, EXAMPLE.replace(old, new, 1))


def test_a_tap_without_the_high_voltage_circuit_is_refused(tmp_path):
    def cell_with(role, **signals):
        lines = [f'cell = "cell-1"\n[devices.{role}]\ndriver = "modbus-map"\nhost = "io.example"']
        lines += [f'signals.{k} = {{ table = "{v}", address = 0 }}' for k, v in signals.items()]
        return "\n".join([*lines, 'output = { table = "coil", address = 0 }'])

    assert list(build(tmp_path, cell_with("switch", on="discrete")).devices) == ["switch"]
    with pytest.raises(InputError, match=r"devices\.\w+: is required"):
        build(tmp_path, cell_with("hv_tap", closed="discrete", voltage_v="input"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('a = "Стенд"'.encode("cp1251"), "is neither UTF-8 nor"),
        (b"#" * (2 << 20), "limit of 1 MiB"),
        (b"a = " + b"[" * 100_000, "nested too deeply"),
    ],
    ids=["code page", "size", "nesting"],
)
def test_an_unreadable_file_is_refused_with_its_cause(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        build(tmp_path, content)
