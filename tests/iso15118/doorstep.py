"""A charger on real sockets, and certificates for it and its visitors."""

import asyncio
import socket
import subprocess
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

from typer.testing import CliRunner

from evcell.cli import app
from evcell_drivers.base import Binding
from evcell_drivers.iso15118.driver import Iso15118Charger, Iso15118Settings
from evcell_drivers.iso15118.tls.folder import Folder
from evcell_drivers.iso15118.tls.keeper import Keeper, authority_in, new_authority
from evcell_drivers.links.wire import WireLinks
from evcell_drivers.roles import LinkStage, Role
from iso15118.rig import OFFER
from iso15118.script import SCRIPT, Vehicle
from programs import program

PATIENCE_S = 30


def certs(*arguments):
    """`evcell certs`, in this process. Bad input raises InputError."""
    return CliRunner().invoke(app, ["certs", *map(str, arguments)], catch_exceptions=False)


def openssl(*arguments, cwd=None):
    command = [program("openssl"), *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=True).stdout


def in_days(days):
    return datetime.now(UTC) + timedelta(days=days)


def lab_folder(path):
    """As from `evcell certs init` 100 days ago, so that things have had time to expire."""
    then = in_days(-100)
    Keeper(Folder(path), then).fill(
        new_authority("Lab", "P-521", then), "charger", 730, keep_key=True
    )
    return path


def keeper_on(day, path):
    """For what an operator did, or will do, that many days from now; and the root to do it with."""
    return Keeper(Folder(path), in_days(day)), authority_in(Folder(path), in_days(0))


def issue(folder, name, issuer=None, key="P-521", ca=False, subject=None):
    """NAME.pem and NAME.key by OpenSSL, as somebody else's PKI would make them."""
    kind = [key] if key in ("ed448", "rsa:2048") else ["ec", "-pkeyopt", f"ec_paramgen_curve:{key}"]
    signer = ["-CA", f"{issuer}.pem", "-CAkey", f"{issuer}.key"] if issuer else []
    openssl(
        *("req", "-x509", "-noenc", "-utf8", "-newkey", *kind, *signer, "-days", 30),
        *("-subj", f"/CN={subject or Path(name).name}", "-keyout", f"{name}.key"),
        *("-addext", f"basicConstraints=critical,CA:{str(ca).upper()}", "-out", f"{name}.pem"),
        *("-addext", f"keyUsage=critical,{'keyCertSign' if ca else 'digitalSignature'}"),
        cwd=folder,
    )
    return folder / f"{name}.pem"


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not (value := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    return value


async def agree_on_protocol(vehicle):
    await vehicle.ask(SCRIPT["protocol"])
    (response,) = await until(lambda: vehicle.responses)
    assert (response.response_code.name, response.schema_id) == ("OK_SUCCESSFUL_NEGOTIATION", 11)


class Doorstep:
    def __init__(self, config_dir=Path(), **settings):
        self.frames = []
        binding = Binding(Role.VEHICLE_LINK, WireLinks(), config_dir, record=self.frames.append)
        self.charger = Iso15118Charger(Iso15118Settings(**settings), binding)
        self.port = settings.get("port")

    @asynccontextmanager
    async def open(self, invited=True):
        try:
            self.identity = await self.charger.connect()
            if invited:
                self.invite()
            yield self
        finally:
            await self.charger.make_safe()
            await self.charger.disconnect()

    def invite(self):
        self.charger.open_link(OFFER)

    async def stage(self):
        return LinkStage((await self.charger.poll())["stage"])

    async def connect(self, tls=None):
        loop = asyncio.get_running_loop()
        return (await loop.create_connection(Vehicle, "127.0.0.1", self.port, ssl=tls))[1]

    def fields_of(self, message):
        decodings = [frame.decoding for frame in self.frames if frame.decoding]
        return [each["fields"] for each in decodings if each["message"] == message]


def behind_tls(certificates, invited=True):
    with socket.create_server(("127.0.0.1", 0)) as free:
        place = {"host": "127.0.0.1", "port": free.getsockname()[1]}
    settings = {"transport": "tls", "certificates": certificates.name, **place}
    return Doorstep(certificates.parent, **settings).open(invited)
