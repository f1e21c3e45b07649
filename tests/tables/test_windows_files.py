"""TOML, JSON and DBC files that were saved on Windows."""

import warnings

import pytest

from evcell_drivers.dbc import load_dbc
from evcell_drivers.inputs import InputError, InputWarning, read_json, read_text, read_toml

ENCODINGS = "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
DBC = 'VERSION ""\nBO_ 1 Pack: 8 BMS\n SG_ Temp : 0|8@1+ (1,0) [0|0] "°C" BMS\n'


@pytest.mark.parametrize("end", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_they_load_in_any_encoding_and_only_a_guess_is_noted(tmp_path, encoding, end):
    def saved(text):
        (tmp_path / "file").write_bytes(text.replace("\n", end).encode(encoding))
        return tmp_path / "file"

    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as notes:
        assert read_toml(saved("# 20 °C\na = 1\n")) == {"a": 1}
        assert notes == []
        assert read_toml(saved('# a car\nname = "Škoda"\n')) == {"name": "Škoda"}
        assert read_json(saved('{\n"name": "Škoda"}\n')) == {"name": "Škoda"}
    assert ["'Škoda'" in str(note.message) for note in notes] == [True] * 2 * (encoding == "cp1252")
    assert load_dbc(saved(DBC)).messages[0].signals[0].unit == "°C"


def test_a_secret_is_never_guessed_at(tmp_path):
    (tmp_path / "password").write_bytes("Grüße".encode("cp1252"))
    with pytest.raises(InputError, match="line 1 is not UTF-8"):
        read_text(tmp_path / "password")


@pytest.mark.parametrize(
    ("read", "text", "words"),
    [
        (read_toml, 'a = 1\ndbc = "C:\\Users\\lab\\pack.dbc"\n', "line 2.*write a path with /"),
        (read_json, '{"dbc": "C:\\Users\\lab"}', "write a path with /"),
        (read_toml, "name = \u201cCar\u201d\n", "straight quotes"),
        (read_toml, "a_lbf = 33,2\n", "decimal point"),
    ],
)
def test_a_slip_gets_advice(tmp_path, read, text, words):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=words):
        read(tmp_path / "file")


def test_a_backslash_that_happens_to_be_an_escape_gets_the_advice_too(tmp_path):
    (tmp_path / "cell.toml").write_text('dbc = "cars\\bolt.dbc"\n')
    with pytest.raises(InputError, match="Write a path with /"):
        load_dbc(tmp_path / read_toml(tmp_path / "cell.toml")["dbc"])
