"""The subcommands that keep a lab's private certificates for ISO 15118-20."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evcell.cli.common import FAILED, Json, print_json

if TYPE_CHECKING:
    from evcell_drivers.iso15118.tls.folder import Folder
    from evcell_drivers.iso15118.tls.issuing import Authority
    from evcell_drivers.iso15118.tls.keeper import Keeper

app = typer.Typer(
    name="certs",
    help="Make and keep the certificates for TLS with a vehicle.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


class KeyType(StrEnum):
    P521 = "P-521"
    ED448 = "Ed448"


Directory = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of certificates.")]
Days = Annotated[int, typer.Option(min=1, max=7300, help="How long it lasts, if the root does.")]
Root = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Sign with the root in this other folder.")
]

_DAYS = 730


@app.command()
def init(
    directory: Directory,
    lab: Annotated[str | None, typer.Option(help="The lab's name.  [default: evcell]")] = None,
    name: Annotated[str, typer.Option(help="The charger's name.")] = "charger",
    key_type: Annotated[
        KeyType | None, typer.Option(case_sensitive=False, help="[default: P-521]")
    ] = None,
    days: Days = _DAYS,
    root: Root = None,
    as_json: Json = False,
) -> None:
    """Make a private root, the charger's certificate and a vehicle's."""
    from evcell_drivers.inputs import InputError
    from evcell_drivers.iso15118.tls.keeper import new_authority

    if root is None:
        lab = "evcell" if lab is None else lab
        authority = new_authority(lab, key_type or KeyType.P521, _now())
    elif lab is None and key_type is None:
        authority = _authority(root)
    else:
        raise InputError("--lab and --key-type are for a new root, and do not go with --root")
    _report(_keeper(directory).fill(authority, name, days, keep_key=root is None), as_json)


@app.command()
def vehicle(
    directory: Directory,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The vehicle's name, or its VIN.")],
    days: Days = _DAYS,
    root: Root = None,
    as_json: Json = False,
) -> None:
    """Make a key and a certificate for another vehicle."""
    _report(_keeper(directory).add_vehicle(_authority(root or directory), name, days), as_json)


@app.command()
def renew(
    directory: Directory,
    vehicle: Annotated[
        str | None, typer.Option(metavar="NAME", help="Renew this vehicle's instead.")
    ] = None,
    days: Days = _DAYS,
    root: Root = None,
    as_json: Json = False,
) -> None:
    """Renew the charger's certificate, and keep the old one."""
    _report(_keeper(directory).renew(_authority(root or directory), vehicle, days), as_json)


@app.command()
def trust(
    directory: Directory,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A root or sub-CAs: PEM, DER or PKCS #7.")
    ],
    as_json: Json = False,
) -> None:
    """Admit the vehicles that a maker's root vouches for."""
    _report(_keeper(directory).trust(file), as_json)


@app.command()
def pair(
    directory: Directory,
    minutes: Annotated[int, typer.Option(min=1, max=30, help="How long the window is open.")] = 5,
    close: Annotated[bool, typer.Option("--close", help="Close the window now.")] = False,
    as_json: Json = False,
) -> None:
    """Send the root to vehicles for a while, so that they can learn it."""
    folder = _folder(directory)
    if close:
        _keeper(directory).close_pairing()
    else:
        _keeper(directory).open_pairing(timedelta(minutes=minutes))
    _report([folder.root], as_json, pairing_until=_pairing_until(folder))


@app.command()
def show(directory: Directory, as_json: Json = False) -> None:
    """List the certificates. Exit 1 if a charger could not use them."""
    from evcell_drivers.inputs import InputError
    from evcell_drivers.iso15118.tls.certificates import rootless, words
    from evcell_drivers.iso15118.tls.folder import files_in

    folder = _folder(directory)
    if not files_in(directory):
        raise InputError(f"{directory}: holds no certificates: make them with `evcell certs init`")
    vehicles = [file for file in files_in(folder.vehicles) if file.suffix == ".pem"]
    rows, problems = [], []
    for file in (folder.root, folder.charger, *files_in(folder.vehicle_roots), *vehicles):
        try:
            rows += _rows(file)
        except InputError as error:
            problems.append(str(error))
    try:
        credentials = folder.credentials()
        fault = credentials.date_fault(_now())
        problems += [
            f"{folder.vehicle_roots}: {words(each.subject)} leads to no root, and admits nobody"
            for each in rootless(credentials.vehicle_roots)
        ]
    except InputError as error:
        fault = str(error)
    if fault and fault not in problems:
        problems.append(fault)
    document = {"certificates": rows, "pairing_until": _pairing_until(folder)}
    _print(document | {"usable": fault is None, "problems": problems}, as_json)
    raise typer.Exit(FAILED if fault else 0)


def _now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


def _folder(directory: Path) -> Folder:
    from evcell_drivers.iso15118.tls.folder import Folder

    return Folder(directory)


def _keeper(directory: Path) -> Keeper:
    from evcell_drivers.iso15118.tls.keeper import Keeper

    return Keeper(_folder(directory), _now())


def _authority(directory: Path) -> Authority:
    from evcell_drivers.iso15118.tls.keeper import authority_in

    return authority_in(_folder(directory), _now())


def _pairing_until(folder: Folder) -> str | None:
    until = folder.pairing_until(_now())
    return until.isoformat() if until else None


def _rows(file: Path) -> list[dict[str, Any]]:
    from evcell_drivers.iso15118.tls.certificates import date_fault, summary
    from evcell_drivers.iso15118.tls.pem import read_certificates

    return [
        {
            "file": str(file),
            **summary(certificate),
            "days_left": (certificate.not_valid_after_utc - _now()).days,
            "fault": date_fault(certificate, _now()),
        }
        for certificate in read_certificates(file)
    ]


def _report(files: Iterable[Path], as_json: bool, **more: object) -> None:
    _print({"certificates": [row for file in files for row in _rows(file)], **more}, as_json)


def _print(document: dict[str, Any], as_json: bool) -> None:
    from evcell.cli.render import text

    if as_json:
        print_json(document)
        return
    for row in document["certificates"]:
        lasts = f"expires on {row['not_after'][:10]}, in {row['days_left']} days"
        print(text(row["file"]).plain)
        print(f"  {row['subject']}, {row['key_type']}, {row['fault'] or lasts}")
        print(f"  SHA-256 {row['sha256']}")
    if until := document.get("pairing_until"):
        local = datetime.fromisoformat(until).astimezone()
        print(f"Pairing is open until {local:%H:%M:%S %Z}: each TLS handshake carries the root.")
    elif "pairing_until" in document:
        print("Pairing is closed.")
    sys.stdout.flush()
    for problem in document.get("problems", ()):
        print(f"evcell: {text(problem).plain}", file=sys.stderr)
