"""Text tables, as people save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evcell_drivers.inputs import InputError
from evcell_drivers.tables import Column, Found, Options, open_table, read_table
from support import shared_data

PHASES = (Column("phase", kind="text"), Column("distance", "mi"), Column("dc", "Wh"))
CLEAN = "phase,distance_mi,dc_wh\nUDDS 1,7.429,1393.3\nSüd,10.25,-2092\nCSC,200,52092.5\n"
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
TIME = Column("time", "s", kind="time")
LOG = (TIME, Column("current", "A"))


@pytest.fixture
def read(tmp_path):
    def read(content, columns=PHASES, maps=(), settings=(), **limits):
        path = tmp_path / "table.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, Options.parse(maps, settings), name="t", **limits)

    return read


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": GERMAN,
    "grouped by points": GERMAN.replace("1393", "1.393").replace("2092\n", "2.092\n"),
    "grouped by spaces": GERMAN.replace("52092", "52\xa0092"),
    "grouped by commas": CLEAN.replace("52092.5", '"52,092.5"').replace("-2092", '"-2,092"'),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "header aligned by tabs": "phase\t\tdistance_mi\t\tdc_wh\n" + BODY.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned by spaces": "Phase  Distance [mi] DC (Wh)\n" + BODY.replace(",", "    "),
    "separator line": "sep=;\n" + GERMAN,
    "titles": "Phase totals, in distance order\n\nTest,61508013\nPhase,all\n" + CLEAN,
    "header as a comment": "# made today\n# " + CLEAN,
    "units row": "Phase,Distance,DC\n-,[miles],Wh\n" + BODY,
    "group row": ",Dyno,Battery\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "leading separators": "," + CLEAN.replace("\n", "\n,"),
    "totals and a remark": CLEAN + "Total,217.679,51393.8\nChecked by the night shift\n",
    "a signature": CLEAN + "\nChecked: QA\n",
    "header repeated": CLEAN.replace("CSC", "phase,distance_mi,dc_wh\nCSC"),
    "other spelling": ' PHASE ,"Distance, Miles",DcWh\n' + BODY,
    "among other words": "Test Phase,Dyno_Distance[mi]_Front,Net DC in W·h\n" + BODY,
    "typographic minus": CLEAN.replace("-", "−"),
    "accountant's minus": CLEAN.replace("-2092", "(2092)"),
    "units in cells": CLEAN.replace("200,", "321.8688 km,"),
    "other units": "phase,distance_km,dc_kwh\nUDDS 1,11.955816576,1.3933\n"
    "Süd,16.495776,-2.092\nCSC,321.8688,52.0925\n",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_as_it_is_saved_gives_what_the_clean_one_does(read, content):
    table = read(content)
    assert table["phase"].tolist() == ["UDDS 1", "Süd", "CSC"]
    assert table["distance"] == pytest.approx([7.429, 10.25, 200], rel=1e-12)
    assert table["dc"] == pytest.approx([1393.3, -2092, 52092.5], rel=1e-12)


def test_it_says_what_it_found_and_what_it_passed_over(read):
    assert read(CLEAN).notes == []
    table = read(("Report\n\n" + SAVED["other units"] + "\nTotal,1,2\n").encode("cp1252"))
    assert table.found["dc"] == Found("dc_kwh", "kWh", 3)
    assert table.lines.tolist() == [4, 5, 6]
    code_page, title, total = table.notes
    assert "Windows-1252" in code_page
    assert title == "t: line 1: passed over the title 'Report'"
    assert total == "t: line 8: passed over a summary, 'Total 1 2'"


@pytest.mark.parametrize(
    ("content", "words", "maps", "settings", "amperes"),
    [
        (
            "time_s,Current\n0,5\n",
            r"no unit.*--map 'current=Current\[A\]'",
            ["current=Current[mA]"],
            [],
            0.005,
        ),
        ("time_s,Current\n0,5\n", "no unit", ["current=[A]"], [], 5),
        ("time_s,Current [X]\n0,5\n", "the unit 'X'", ["current=2[A]"], [], 5),
        ("time_s,I\n0,5\n", "no column is named for the current", ["current_ka=i"], [], 5000),
        ("time_s,C\n0,5\n", "no column is named for the current", ["current_a=C"], [], 5),
        ("time_s,Current [Ah],I\n0,9,5\n", "--map current=COLUMN", ["current=I[A]"], [], 5),
        ("time_s,I [A]\n0,5\n", r"--map 'current=I \[A\]'", ["current=I [A]"], [], 5),
        ("Time,Current [A]\n0,5\n", r"--map 'time=Time\[s\]'", ["time=[ms]"], [], 5),
        ("0,5\n1,6\n", r"no header.*--map 'time=1\[s\]'", ["time=1[s]", "current=2[A]"], [], 5),
        (
            "time_s,HV current_a,Motor current_a\n0,5,6\n",
            "more than one",
            ["current=motor current"],
            [],
            6,
        ),
        ("time_s,Current [A],Current 2 [A]\n0,5,6\n", "more than one", ["current=3"], [], 6),
        ("time_s,current_a,current_a\n0,5,6\n", "--map current=2", ["current=3"], [], 6),
        ("time_s,current_a\ns,mA\n0,5\n", "also said to be in 'mA'", ["current=2[mA]"], [], 0.005),
        ("time_s\tcurrent_a\n0\t1,234\n", "line 2.*1.234 or 1234", [], ["decimal=comma"], 1.234),
        ('time_s,current_a\n0,"1,234"\n', "--read decimal", [], ["decimal=point"], 1234),
        (
            "time_s,电流 [A]\n0,5\n".encode("gbk"),
            "no column",
            ["current=电流"],
            ["encoding=gbk"],
            5,
        ),
    ],
)
def test_the_option_that_a_refusal_names_settles_it(read, content, words, maps, settings, amperes):
    with pytest.raises(InputError, match=words):
        read(content, LOG)
    assert read(content, LOG, maps, settings)["current"][0] == pytest.approx(amperes)


def test_a_likely_reading_is_taken_with_a_note_that_names_the_option(read):
    table = read("time_s;Current [A];Aux current [A]\n0;1,234;7\n", LOG)
    assert table["current"][0] == 1.234
    assert "not from column 3 'Aux current [A]'. --map" in table.notes[0]
    assert "'1,234' is taken for 1.234, which --read decimal=point" in table.notes[1]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "t: is empty"),
        ("time_s,current_a\n", "no rows of data"),
        ("time_s,current_a\n0,1\n\n1,\n", "line 4: column 'current_a' is empty"),
        *(
            (f"time_s,current_a\n0,{cell}\n", "line 2.*not a number")
            for cell in ("nan", "1e999", "1_0", "1.2.3", "5 V", "#N/A")
        ),
        ("time_s,current_a\n0,1\n1,2,5\n", "line 3: has 3 cells where the table has 2"),
        ("time_s x current_a\n0 1 2\n1 2 3\n2 3\n", "line 4.*Spaces cannot mark an empty cell"),
        ('time_s,current_a,note\n0,1,"18 inch\n1,2,\n', "line 2: a quote is never closed"),
        ("time_s,current_a\n0,1\n" + "9" * (3 << 20), "line 3: is longer than the limit"),
        ("a," * 20_000, "limit of 16384 columns"),
        (bytes(range(256)) * 9, "not a table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old Excel file"),
        ("time_s,current_a\n0,1\n".encode("utf-16")[:-1], "is not utf-16"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_a_bad_file_is_refused_with_its_place_and_cause(read, content, words):
    with pytest.raises(InputError, match=words):
        read(content, LOG)


@pytest.mark.parametrize(
    ("maps", "settings", "words"),
    [
        (["curent=2"], [], "did you mean 'current'"),
        (["current=3"], [], "from 1 to 2"),
        (["current=2[V]"], [], "no unit of current"),
        (["current=amps"], [], "no such column. It has columns 1 'time_s'"),
        (["current"], [], "is not SIGNAL=COLUMN"),
        ([], ["encoding=rot13"], "is no encoding"),
        ([], ["decimals=comma"], "did you mean 'decimal'"),
        ([], ["header=9"], "line 9"),
    ],
)
def test_a_wrong_option_is_refused(read, maps, settings, words):
    with pytest.raises(InputError, match=words):
        read("time_s,current_a\n0,1\n", LOG, maps, settings)


def test_limits_are_kept_before_reading(read, tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(17 << 30)
    with pytest.raises(InputError, match="limit of 16 GiB"), open_table(tmp_path / "huge", LOG):
        pass
    with pytest.raises(InputError, match="not a file"):
        read_table(tmp_path, LOG)
    with pytest.raises(InputError, match="limit of 2 rows"):
        read(CLEAN, max_rows=2)


def test_a_caller_may_take_bad_cells_as_nan(read):
    columns = TIME, Column("current", "A", blanks=True), Column("speed", "mph", required=False)
    table = read("time_s,current_a\n0,n/a\n1,\n2,inf\n3,4\n4\n", columns)
    np.testing.assert_equal(table["current"], [np.nan, np.nan, np.nan, 4, np.nan])
    assert "speed" not in table


@pytest.mark.parametrize(
    ("header", "cell", "unit", "expected"),
    [
        ("x (°F)", 212, "°C", 100),
        ("x_degC", 20, "°F", 68),
        ("x [K]", 273.15, "°C", 0),
        ("x%", 25, "1", 0.25),
        ("x", 0.25, "1", 0.25),
        ("x", "25 %", "1", 0.25),
        ("x_percent", "25%", "%", 25),
        ("x_months", 30, "years", 2.5),
        ("x_m_s", 10, "km/h", 36),
        ("x_ms", 10, "s", 0.01),
        ("X KPH", 160.9344, "mph", 100),
        ("x [MW]", 1, "kW", 1000),
        ("x [mW]", 1, "W", 0.001),
        ("x [MJ]", 3.6, "kWh", 1),
        ("x [N/(km/h)^2]", 1, "lbf/mph²", 1.609344**2 / 4.4482216152605),
        ("x_kwh_per_100_km", 10, "Wh/mi", 160.9344),
    ],
)
def test_units_are_converted(read, header, cell, unit, expected):
    table = read(f"run,{header}\n3,{cell}\n", (Column("run"), Column("x", unit)))
    assert (table["run"][0], table["x"][0]) == (3, pytest.approx(expected))


@pytest.mark.parametrize(
    ("cells", "expected_s"),
    [
        (["23:59:59.5", "00:00:01"], 1.5),
        (["9:59:59,5", "10:00:01,0"], 1.5),
        (["11:59:59 AM", "12:00:01 PM"], 2),
        (["23:00:00", "25:00:00"], 7200),
        (["59:58.5", "60:01.0"], 2.5),
        (["2024-02-28T23:59:59.9Z", "2024-03-01T00:00:00Z"], 86_400.1),
        (["2024-03-31 01:59:59+01:00", "2024-03-31 03:00:00+02:00"], 1),
        (["31.01.2024 23:59", "01.02.2024 00:01"], 120),
        (["1/2/2024 23:59:00", "1/3/2024 0:01:00"], 120),
        (["1/2/2024 23:59:00", "2/2/2024 0:01:00"], 120),
        (["12/1/2024 0:00:00", "14/1/2024 0:00:00"], 2 * 86_400),
        (["31 Jan 2024 23:00:00", "1 Feb 2024 00:00:00"], 3600),
    ],
)
def test_clock_times_count_from_the_first_row(read, cells, expected_s):
    table = read("Time;Current [A]\n" + "".join(f"{cell};1\n" for cell in cells), LOG)
    assert table["time"] == pytest.approx([0, expected_s], abs=1e-9)


def test_ambiguous_clock_times_need_an_option(read):
    short, dates = "time,current_a\n1:00,1\n2:30,1\n", "time,current_a\n1/2/24,1\n1/5/24,1\n"
    with pytest.raises(InputError, match=r"--map 'time=\[mm:ss\]'"):
        read(short, LOG)
    assert read(short, LOG, ["time=[mm:ss]"])["time"][1] == 90
    assert read(short, LOG, ["time=[h:mm]"])["time"][1] == 5400
    with pytest.raises(InputError, match="--read dates"):
        read(dates, LOG)
    assert read(dates, LOG, [], ["dates=mdy"])["time"][1] == 3 * 86_400


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), (" ", ".")])
def test_a_long_file_comes_in_chunks_that_keep_their_line_numbers(tmp_path, separator, mark):
    count, filler = 50_000, "x" * 80
    lines = [separator.join([str(n), f"{n % 997}{mark}5", filler]) for n in range(count)]
    header = separator.join(["time_s", "current_a", "note"])
    lines[30_000:30_000] = ["", header]
    path = tmp_path / "log"
    path.write_text("\n".join([header, *lines, ""]))
    with open_table(path, LOG) as table:
        chunks = list(table)
    rows = np.arange(count)
    assert len(chunks) > 3
    assert chunks[0].progress < chunks[1].progress < chunks[-1].progress == 1
    np.testing.assert_equal(np.concatenate([c["time"] for c in chunks]), rows)
    np.testing.assert_equal(np.concatenate([c["current"] for c in chunks]), rows % 997 + 0.5)
    np.testing.assert_equal(
        np.concatenate([c.lines for c in chunks]), rows + 2 + 2 * (rows >= 30_000)
    )
    assert table.notes == [
        f"{path}: line 30003: passed over a repeat of the header, 'time_s current_a note'"
    ]


def test_a_quoted_cell_may_run_over_the_end_of_a_chunk(read):
    note = '"' + "a line\n" * 100 + '"'
    table = read("time_s,current_a,note\n" + "".join(f"{n},1,{note}\n" for n in range(3000)), LOG)
    np.testing.assert_equal(table["time"], np.arange(3000))
    np.testing.assert_equal(table.lines, 2 + 101 * np.arange(3000))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    rows=st.lists(st.tuples(*[st.integers(-(10**8), 10**8)] * 2), min_size=1, max_size=6),
    decimals=st.integers(0, 4),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Prüfstand 3", "Current, over time; 20 °C", "Time: 10:00:00"]),
    trailing=st.booleans(),
)
def test_any_mix_of_habits_is_read_rightly(
    tmp_path_factory, rows, decimals, style, encoding, end, title, trailing
):
    separator, mark = style
    values = np.array(rows) / 10**decimals
    cells = [[f"{value:.{decimals}f}".replace(".", mark) for value in row] for row in values]
    lines = [separator.join(row + [""] * trailing) for row in [["Time [s]", "CURRENT_A"], *cells]]
    path = tmp_path_factory.getbasetemp() / "mixed"
    path.write_bytes(end.join([title, *lines]).encode(encoding))
    may_be_thousands = (mark, decimals) == (",", 3) and (abs(values) < 1000).all()
    options = Options(decimal="comma") if may_be_thousands else None
    table = read_table(path, LOG, options)
    np.testing.assert_equal(np.transpose([table["time"], table["current"]]), values)


SIGNS = ',;\t "\n\n-:./[]()#%e0129\0²٣'
WORDS = "time_s", "time", "current_a", "1,234", "10:00:00", "1/2/24", "A", "sep="


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from([*SIGNS, *WORDS])))
def test_any_text_gives_finite_values_or_an_input_error(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any"
    for header in ("", "time_s,current_a\n", "time current_a\n"):
        path.write_text(header + "".join(pieces))
        try:
            table = read_table(path, LOG)
        except InputError:
            continue
        assert np.isfinite([table["time"], table["current"]]).all()


def test_argonnes_files_are_read_as_they_are():
    columns = *LOG, Column("voltage", "V"), Column("speed", "mph"), Column("phase", kind="text")
    log = read_table(shared_data("dyno-logs/61508013_Test_Data.txt"), columns)
    steps_h = np.diff(log["time"]) / 3600
    assert log["speed"][1:] @ steps_h == pytest.approx(33.186, abs=0.001)
    assert (log["voltage"] * log["current"])[1:] @ steps_h == pytest.approx(6327.7, abs=0.5)
    assert (log.found["phase"].header, log.notes) == ("Phase_#", [])
    recharge = read_table(
        shared_data("dyno-logs/61508016_recharge_ac.csv"), [Column("power", "kW")]
    )
    assert recharge.found["power"] == Found("Power[W]_240V_AC_Charge", "W", 4)


def test_a_column_is_offered_by_its_unit_unless_its_name_speaks_against_it(read):
    speed = Column("speed", "mph", unlike=("fan",), required=False)
    (note,) = read("time_s,Fan [mph],Dyno [mph]\n0,5,6\n", (TIME, speed)).notes
    assert "--map 'speed=Dyno [mph]'" in note
    assert read("time_s,Dyno [mph]\n0,6\n", (TIME, speed), ["speed=none"]).notes == []
    with pytest.raises(InputError, match="--map dc=COLUMN"):
        read("time_s,ac_wh\n0,5\n", (TIME, Column("dc", "Wh", unlike=("ac",))))


@pytest.mark.parametrize(
    ("clocks", "seconds"),
    [
        ("59:59.5 00:00.0 00:00.5", [0, 0.5, 1]),
        ("59:59.5 60:00.0 60:00.5", [0, 0.5, 1]),
        ("40:00.0 00:00.0 00:00.5", [0, -2400, -2399.5]),
        ("10:02:03:500 10:02:04:000 10:02:04:050", [0, 0.5, 0.55]),
    ],
)
def test_clocks_without_hours_and_with_milliseconds(read, clocks, seconds):
    rows = "".join(f"{clock},5\n" for clock in clocks.split())
    assert read(f"time,current_a\n{rows}", LOG)["time"] == pytest.approx(seconds)


def test_without_a_header_the_column_of_an_optional_time_is_not_offered_for_the_speed(read):
    columns = Column("time", "s", required=False), Column("speed", "mph")
    with pytest.raises(InputError, match=r"speed=2\[mph\]"):
        read("0,0\n1,5\n", columns)
