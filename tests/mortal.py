"""A virtual cell whose daemon can be killed, stopped and started again."""

import asyncio
import sqlite3

from evcell.simulation.virtual import VirtualCell
from evcell.store import Store


class MemoryStore(Store):
    """Unlike a file, it can be carried across a fork. Only the disk's reserve is in its folder."""

    def _open(self):
        self._db = sqlite3.connect(":memory:", isolation_level=None)
        self._upgrade()


class MortalCell(VirtualCell):
    def __init__(self, store, vehicle, **options):
        self.alive = True
        self.state = None
        self.results = []
        self._remains = []
        self._flushes_in_real_time_until_s = 0.0
        super().__init__(store, vehicle, persistent=True, **options)
        self.listeners.append(self._listen)

    def _listen(self, topic, document):
        if topic == "state":
            self.state = document
        elif topic == "result":
            self.results.append(document)

    def make_daemon(self):
        super().make_daemon()
        self.journal.recorder.flush_clock = self._flush_clock

    def _flush_clock(self):
        """Flushing is slow, so it keeps the real pace only where a kill may come."""
        return min(self._loop.time(), self._flushes_in_real_time_until_s)

    def look_closely(self):
        super().look_closely()
        self._flushes_in_real_time_until_s = self._loop.time() + 45

    def kill(self):
        """SIGKILL. Its tasks unwind, but can no longer reach a device, the store or a person."""
        self.alive, self.state = False, None
        self.bench.drop_links()
        self.journal.listeners = []
        self.journal.recorder.write = lambda *write: None
        self.journal.recorder.call = lambda *call: asyncio.ensure_future(asyncio.sleep(0, 0))
        if self.supervisor.run:
            self.supervisor.run._cue = None
        self._remains.append(asyncio.create_task(self.stop_daemon()))

    async def stop(self):
        """SIGTERM."""
        self.alive = False
        await self.stop_daemon()
        self.bench.drop_links()
        self.state = None

    async def restart(self, after_s):
        await asyncio.sleep(after_s)
        self.make_daemon()
        self.look_closely()
        await self.start_daemon()
        self.alive = True
