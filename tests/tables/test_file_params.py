"""Schedules and road loads that come from a user's files."""

import csv
import json
import tomllib

import openpyxl
import pytest
from structlog.testing import capture_logs
from typer.testing import CliRunner

from console.console_rig import BEARER, console, in_a_loop
from evcell.cli import app, remote
from evcell.commands import MAX_PAYLOAD_BYTES
from evcell_drivers.inputs import InputError
from evcell_drivers.tables import Options
from evcell_drivers.tables.epa_cars import choose_car, find_cars
from evcell_sequences.schedules import schedule
from evcell_sequences.schedules.files import read_schedule
from evcell_simulators.vehicle import load_vehicle
from support import shared_data

pytestmark = pytest.mark.filterwarnings("ignore::evcell_drivers.inputs.InputWarning")

HILL = [0, 0, *range(0, 40, 2), *[40] * 60, *range(40, -1, -2), 0]  # 380 + 2400 + 420 mph·s
AS_EPA = 'HILL.TXT\tA Schedule\r\n"Test Time, secs Target Speed, mph"\t\r\n' + "".join(
    f"{second}\t{mph}\r\n" for second, mph in enumerate(HILL)
)
LIST = """\
Model Year,Represented Test Veh Make,Represented Test Veh Model,Test Vehicle ID,\
Test Veh Configuration #,Equivalent Test Weight (lbs.),Test Number,Set Coef A (lbf),\
Target Coef A (lbf),Target Coef B (lbf/mph),Target Coef C (lbf/mph**2)
2022,ACME,"Van (18"" Wheels)",V-1,0,6000,NACM1,9.1,60.500,-0.0500,0.04
2022,Acme,"Van (18"" Wheels)",V-1,0,6000,NACM2,9.2,60.5,-0.05,0.040
2022,Acme,"Van (20"" Wheels)",V-1,1,6500,NACM3,9.3,66,0.1,0.045
2022,Acme,Coupe,C-1,0,3000,NACM4,9.4,,0.1,0.02
"""
VAN = {"test_weight_lb": 6000, "a_lbf": 60.5, "b_lbf_per_mph": -0.05, "c_lbf_per_mph2": 0.04}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/hill.txt").write_text(AS_EPA)
    (tmp_path / "lab/list.csv").write_text(LIST)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EVCELL_DATA", str(tmp_path / "data"))
    return tmp_path / "lab"


def run(*arguments):
    with capture_logs():  # which are otherwise printed, since `main` has not set them up
        result = CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize(
    ("text", "speeds_mph", "note"),
    [
        ("seconds,km/h\n0,0\n1,16.09344\n", (0, 10), None),
        ("cycSecs,cycMps,cycGrade\n0,0,0\n1,4.4704,0\n", (0, 10), None),
        ("time_s,speed_mph\n1,0\n2,10\n", (0, 10), "starts at 1 s"),
        ("time_s,speed_mph\n0,0\n4,10\n", (0, 2.5, 5, 7.5, 10), "not at 1 Hz"),
        ("time_s,speed_mph\n0,0\n0.5,3\n1,4\n1.5,9\n", (0, 4), "not at 1 Hz"),
        ("Speed (mph)\n0\n5\n", (0, 5), "one a second"),
    ],
)
def test_a_schedule_is_brought_to_one_speed_a_second(tmp_path, text, speeds_mph, note):
    (tmp_path / "own.csv").write_text(text)
    own = read_schedule(tmp_path / "own.csv", notes=(notes := []))
    assert (own.name, own.speeds_mph) == ("own", speeds_mph)
    assert [note in each for each in notes] == ([True] if note else [])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time_s,speed_mph\n0,0\n1,-1\n", "line 3: the speed, -1 mph"),
        ("time_s,speed_mph\n0,0\n1,1\n1,2\n", "line 4: the time does not advance"),
        ("time_s,speed_mph\n0,0\n7201,1\n", "from 1 to 7200 s"),
        ("time_s,speed_mph\n0,0\n", "lasts 0 s"),
        ("Zeit [s],speed_mph\n0,0\n2,1\n", "--map time=none"),
        ("time_s,speed\n0,0\n1,1\n", "no unit"),
    ],
)
def test_a_wrong_schedule_is_refused(tmp_path, text, words):
    (tmp_path / "own.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_schedule(tmp_path / "own.csv")


@pytest.mark.parametrize("name", ["udds", "us06"])
def test_epas_published_files_are_our_built_in_schedules(name):
    own = read_schedule(shared_data(f"schedules/as-published/{name}col.txt"))
    assert own.schedule.speeds_mps == schedule(name).speeds_mps


def test_the_longest_schedule_fits_in_a_command(folder):
    (folder / "long").write_text("".join(f"{second} 200\n" for second in range(7201)))
    value = json.loads(
        run("schedule", "lab/long", "--map", "time=1[s]", "--map", "speed=2[km/h]", "--json")
    )
    assert value == {"name": "long", "speeds_mph": [124.274] * 7201}
    assert len(json.dumps(value)) < MAX_PAYLOAD_BYTES - 500


def test_a_simulation_drives_a_files_schedule_with_a_listed_cars_road_load(folder):
    (folder / "params.toml").write_text('schedule = "hill.txt"\n')
    common = "simulate", "drive-schedule", "--params", "lab/params.toml", "--json"
    van = json.loads(run(*common, "--test-car-list", "lab/list.csv", "--test-car", "van 18"))
    assert van["params"]["schedule"] == {"name": "hill", "speeds_mph": HILL}
    assert van["params"]["vehicle_id"] == '2022 ACME Van (18" Wheels) (EPA test NACM1)'
    assert van["params"].items() >= VAN.items()
    assert van["results"]["phases"][0]["distance_mi"] == pytest.approx(3200 / 3600, abs=0.01)

    # The model has the row's road load too: it uses what a car with those figures typed in does.
    typed = "".join(f"{key} = {value}\n" for key, value in VAN.items())
    (folder / "van.toml").write_text(f'preset = "ex30"\n[road_load]\n{typed}')
    same = json.loads(run(*common, "--vehicle", "lab/van.toml"))
    assert van["truth"]["battery_out_wh"] == same["truth"]["battery_out_wh"]

    run("report", van["run_id"], "-o", "report.html")
    compared = run("compare", van["run_id"], same["run_id"], "--json")
    for shown in ((folder.parent / "report.html").read_text(), compared):
        assert "hill: 103 s, 0.889 mi, up to 40.0 mph" in shown
        assert "speeds_mph" not in shown


def test_start_sends_a_files_content_and_a_built_in_name_as_it_is(folder, monkeypatch):
    class Client:
        def command(self, name, **fields):
            return {"ok": True, **fields}

    monkeypatch.setattr(remote, "_talk", lambda data, operator, exchange: exchange(Client()))

    def sent(*options, sequence="drive-schedule"):
        return json.loads(run("start", sequence, "--json", *options))["params"]

    assert sent("--set", "schedule=lab/hill.txt")["schedule"]["speeds_mph"] == HILL
    assert sent("--set", "schedule=UDDS") == {"schedule": "udds"}
    with pytest.raises(InputError, match=r"--set: schedule: hwy: No such.*udds, hfeds, us06"):
        sent("--set", "schedule=hwy")
    with pytest.raises(InputError, match="no parameter is given as a file"):
        sent("--set", "schedule=udds", "--map", "speed=2")
    row = "--test-car-list", "lab/list.csv", "--test-car", "nacm2"
    own = "--set", "a_lbf=61", "--set", "vehicle_id=ours"
    assert sent(*row, *own) == VAN | {"a_lbf": "61", "vehicle_id": "ours"}
    assert list(sent(*row, sequence="recharge")) == ["vehicle_id"]


@pytest.mark.parametrize("wanted", ["NACM1", "v-1/0", "acme van 18", '2022 Van (18" Wheels)'])
def test_rows_that_agree_give_their_target_coefficients(folder, wanted):
    assert choose_car(folder / "list.csv", wanted, notes=[]).road_load == VAN


@pytest.mark.parametrize(
    ("wanted", "words"),
    [
        ("V-1", r"(?s)3 rows.*test number.*NACM1\): 6000 lb, A 60.5.*NACM3\): 6500 lb, A 66"),
        ("truck", "no row matches 'truck'"),
        ("coupe", "line 5: has no number for a_lbf"),
    ],
)
def test_rows_that_give_no_one_road_load_are_refused(folder, wanted, words):
    with pytest.raises(InputError, match=words):
        choose_car(folder / "list.csv", wanted, notes=[])


def test_a_vehicle_file_takes_a_row_beside_itself(folder):
    row = 'test_car_list = "list.csv"\ntest_car = "NACM2"\ntest_weight_lb = 7000\n'
    (folder / "van.toml").write_text(f'preset = "ex30"\n[road_load]\n{row}')
    assert load_vehicle("lab/van.toml").road_load.model_dump() == VAN | {"test_weight_lb": 7000}
    (folder / "van.toml").write_text('preset = "ex30"\n[road_load]\ntest_car = "NACM2"\n')
    with pytest.raises(InputError, match=r"road_load\.test_car_list: is required"):
        load_vehicle("lab/van.toml")


def test_the_command_lists_rows_or_prints_one(folder):
    listed = run("road-load", "lab/list.csv", "van")
    assert [f"NACM{n}" in listed for n in (1, 2, 3, 4)] == [True, True, True, False]
    expected = VAN | {"vehicle_id": '2022 Acme Van (18" Wheels) (EPA test NACM2)'}
    assert tomllib.loads(run("road-load", "lab/list.csv", "NACM2", "--toml")) == expected
    assert json.loads(run("road-load", "lab/list.csv", "NACM2", "--json")) == expected


@pytest.mark.parametrize("as_workbook", [False, True])
def test_each_row_of_epas_list_is_found_by_its_test_number(tmp_path, as_workbook):
    path = shared_data("road-load/epa_test_car_list_2022_bev.csv")
    header, *rows = csv.reader(path.read_text().splitlines())
    if as_workbook:
        book, path = openpyxl.Workbook(), tmp_path / "list.xlsx"
        book.active.append(header)
        for row in rows:
            book.active.append([*row[:17], *(float(cell) if cell else None for cell in row[17:])])
        book.save(path)
    cars = find_cars(path, "", Options(), notes=(notes := []))
    assert (len(cars), notes) == (238, [])
    for row in rows:
        (car,) = (each for each in cars if each.answers_to(row[8]))
        assert car.road_load == dict(zip(VAN, map(float, [row[7], *row[17:20]]), strict=True))
        assert car.answers_to(row[4])
        assert car.answers_to(f"{row[2]} {row[3]}")


@in_a_loop
async def test_the_console_reads_an_upload_for_an_operator(tmp_path):
    async with console(tmp_path) as browser:

        async def upload(content, query="name=hill.txt", kind="schedule"):
            path = f"/api/files/{kind}?{query}"
            return await browser.ask("POST", path, data=content, headers=BEARER)

        answer = (await upload(AS_EPA)).document
        assert answer["value"] == {"name": "hill", "speeds_mph": HILL}
        assert answer["notes"][0].startswith("hill.txt: line 1: passed over the title")
        bare = "time_s,speed\n" + "".join(f"{n / 10},10\n" for n in range(10_001))
        assert len(bare) > MAX_PAYLOAD_BYTES
        assert (
            "hill.txt: column 'speed' has no unit"
            in (await upload(bare)).document["error"]["message"]
        )
        settled = await upload(bare, "options=--map+speed%3D%5Bmph%5D")
        assert settled.document["value"]["speeds_mph"] == [10] * 1001
        assert (await upload(AS_EPA, "options=--what")).status == 400
        assert (await upload(AS_EPA, kind="other")).status == 400

        async def endless():
            for _ in range(9):
                yield bytes(1 << 20)

        assert (await upload(endless())).status == 413


def test_a_schedule_says_that_its_grade_is_not_driven(tmp_path):
    path, notes = tmp_path / "hill.csv", []
    path.write_text("time_s,speed_mph,Grade [%]\n0,0,5\n1,2,5\n")
    assert read_schedule(path, notes=notes).speeds_mph == (0, 2)
    assert notes == [f"{path}: its grade is not used, since a schedule is driven on the level"]
