"""`evcell v2g decode` and `encode`."""

import json
import subprocess

import pytest

from iso15118 import vectors
from support import EVCELL

# From the tests of EVerest's libcbv2g.
HEX = "01fe80010000000480400040"
DOCUMENT = {"supportedAppProtocolRes": {"ResponseCode": "OK_SuccessfulNegotiation", "SchemaID": 1}}
JSON = json.dumps(DOCUMENT)


def v2g(*arguments, given=b""):
    given = given if isinstance(given, bytes) else given.encode()
    done = subprocess.run([*EVCELL, "v2g", *arguments], input=given, capture_output=True)
    return done.returncode, done.stdout.decode().splitlines(), done.stderr.decode().splitlines()


def test_the_recordings_go_there_and_back():
    recorded = vectors.load(vectors.EXCHANGE) + vectors.load(vectors.EVEREST)
    frames = [vector.frame.hex() for vector in recorded]
    _, documents, _ = v2g("decode", given="\n".join(frames))
    assert list(map(json.loads, documents)) == [vector.decoded for vector in recorded]
    assert v2g("encode", given="\n".join(documents)) == (0, frames, [])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_hex_as_people_write_it(tmp_path, encoding):
    frame = bytes.fromhex(HEX)
    lines = [
        HEX.upper(),
        f"\t0x{HEX} ",
        f'"{HEX}"',
        *(frame.hex(separator) for separator in " :-"),
        frame.hex(" ", 2),
        ", ".join(map(hex, frame)),
        "".join(f"\\x{octet:02x}" for octet in frame),
    ]
    (tmp_path / "frames").write_bytes("\r\n \r\n".join(lines).encode(encoding))
    assert v2g("decode", tmp_path / "frames") == (0, [JSON] * len(lines), [])


@pytest.mark.parametrize(
    ("command", "good", "answer", "bad_lines"),
    [
        (
            "decode",
            HEX,
            JSON,
            {
                "01fe8": "odd number",
                "1 fe": "odd number",
                "01\x1b[31m": "'\\x1b' in",
                HEX[:-2]: "promises 4 bytes",
                HEX + "00": "promises 4 bytes",
                "02" + HEX[2:]: "not a V2GTP frame",
                "0" * (9 << 20): "longer than",
            },
        ),
        (
            "encode",
            JSON,
            HEX,
            {
                JSON[:-1]: "not a whole JSON document",
                JSON.replace("1", "256"): "supportedAppProtocolRes.SchemaID: 256 is outside",
                JSON.replace("1", "NaN"): "a whole number, not NaN",
                JSON.replace("1", "9" * 5000): "too long",
                JSON.replace("1", '1, "SchemaID": 2'): "'SchemaID' is given twice",
                JSON.replace("OK", "\udce9"): "not UTF-8",
                "[" * 100_000: "nested too deeply",
            },
        ),
    ],
    ids=["decode", "encode"],
)
def test_a_bad_line_is_named_and_costs_no_good_one(command, good, answer, bad_lines):
    text = "".join(f"{good}\n{line}\n" for line in bad_lines) + good
    code, output, messages = v2g(command, given=text.encode(errors="surrogateescape"))
    assert (code, output) == (2, [answer] * (len(bad_lines) + 1))
    for place, (message, words) in enumerate(zip(messages, bad_lines.values(), strict=True), 1):
        assert message.startswith(f"evcell: standard input: line {2 * place}: ")
        assert words in message
        assert message.isprintable()


def test_a_file_of_the_wrong_kind_does_not_fill_the_screen(tmp_path):
    code, _, messages = v2g("decode", given=f"{JSON}\n" * 500)
    assert (code, len(messages), "500 lines" in messages[-1]) == (2, 11, True)
    binary = (2, [], ["evcell: standard input: is not text; save it as UTF-8"])
    assert v2g("decode", given=bytes.fromhex(HEX)) == binary
    missing = (2, [], [f"evcell: {tmp_path / 'none'}: No such file or directory"])
    assert v2g("encode", tmp_path / "none") == missing


def test_each_line_is_answered_before_the_next_comes():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*EVCELL, "v2g", "decode"], text=True, **pipes) as process:
        for _ in range(2):
            print(HEX, file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline()) == DOCUMENT
    assert process.returncode == 0
