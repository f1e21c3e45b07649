"""Who is logged in. It is kept on disk, so that a restart does not put a login before Abort."""

import hashlib
import secrets
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, TypeAdapter

from evcell.files import write_privately
from evcell_drivers.inputs import InputError, read_text

FILE_NAME = "console-sessions.json"
LONGEST_S = 7 * 24 * 3600
IDLE_S = 12 * 3600
MAX_PER_CREDENTIAL = 50

_SAVE_USE_AFTER_S = 600


class Session(BaseModel):
    operator: str
    credential: str  # the digest of the token, or of the password's hash, that opened it
    began_s: float
    used_s: float


_SESSIONS = TypeAdapter(dict[str, Session])


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Sessions:
    """They are known by the digests of their keys, so neither a look-up's time nor the file
    gives a key away."""

    def __init__(self, data_dir: Path, clock: Callable[[], float] = time.time) -> None:
        self._path = data_dir / FILE_NAME
        self._clock = clock
        self._open: dict[str, Session] = {}
        self._saved_s = clock()
        self._writer = ThreadPoolExecutor(1, "sessions")  # one, so that writes keep their order
        with suppress(InputError, ValueError):  # then everybody logs in again
            self._open = _SESSIONS.validate_json(read_text(self._path))

    def begin(self, operator: str, credential: str) -> str:
        """Give the new session's key. Only one of the same credential can make way for it."""
        now_s, key = self._clock(), secrets.token_urlsafe(32)
        self._open = {id: each for id, each in self._open.items() if self._lasts(each)}
        peers = [id for id, each in self._open.items() if each.credential == credential]
        if len(peers) >= MAX_PER_CREDENTIAL:
            del self._open[min(peers, key=lambda id: self._open[id].used_s)]
        self._open[digest(key)] = Session(
            operator=operator, credential=credential, began_s=now_s, used_s=now_s
        )
        self._save()
        return key

    def use(self, key: str) -> Session | None:
        session = self._open.get(digest(key))
        if session is None or not self._lasts(session):
            return None
        session.used_s = self._clock()
        if session.used_s - self._saved_s > _SAVE_USE_AFTER_S:
            self._save()
        return session

    def end(self, key: str) -> None:
        if self._open.pop(digest(key), None):
            self._save()

    def close(self) -> None:
        self._writer.shutdown()

    def _lasts(self, session: Session) -> bool:
        now_s = self._clock()
        return now_s - session.began_s < LONGEST_S and now_s - session.used_s < IDLE_S

    def _save(self) -> None:
        self._saved_s = self._clock()
        self._writer.submit(self._write, _SESSIONS.dump_json(self._open).decode())

    def _write(self, text: str) -> None:
        try:
            write_privately(self._path, text)
        except OSError:  # an old copy could bring back a session that has ended
            self._path.unlink(missing_ok=True)
