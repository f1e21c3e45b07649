"""The package's charger, on loopback and without SDP. Its first words are its port."""

import argparse
import asyncio
import os
import sys

from common import prepare, say
from iso15118.secc import SECCHandler
from iso15118.secc.controller.simulator import SimEVSEController
from iso15118.secc.secc_settings import Config
from iso15118.secc.transport.tcp_server import TCPServer
from iso15118.shared.messages.iso15118_20.common_types import EVSENotification, EVSEStatus


class Telling(SimEVSEController):
    """It says what it would have a power stage do, and what it has understood of the vehicle."""

    def __init__(self, loops_before_stop):
        super().__init__()
        self._loops_left = loops_before_stop

    async def send_charging_command(self, ev_target_voltage, *_, **__):
        # It calls the charge loop a pre-charge too, but there it has no target in dynamic mode.
        if ev_target_voltage is not None:
            self.evse_data_context.present_voltage = ev_target_voltage
            say(event="pre-charge", voltage_v=ev_target_voltage)

    async def send_display_params(self):
        self._loops_left -= 1
        vehicle = self.ev_data_context
        limit_w = vehicle.session_limits.dc_limits.max_discharge_power
        say(event="loop", soc_percent=vehicle.present_soc, limit_w=limit_w)

    async def get_evse_status(self):
        if self._loops_left > 0:
            return None
        return EVSEStatus(notification_max_delay=0, evse_notification=EVSENotification.TERMINATE)

    async def stop_charger(self):
        self.evse_data_context.present_voltage = 0
        say(event="stop")

    async def session_ended(self, current_state, reason):
        say(event="ended", reason=reason)


async def main(options):
    config = Config()
    config.load_envs()
    controller = SimEVSEController() if options.stock else Telling(options.loops_before_stop)
    handler = SECCHandler(prepare(), controller, config)
    # Its own server binds only to a link-local address, which `lo` lacks.
    admit = TCPServer(handler._rcv_queue, os.environ["NETWORK_INTERFACE"])
    server = await asyncio.start_server(admit, "127.0.0.1", 0)
    serving = asyncio.create_task(handler.start(config.iface, start_udp_server=False))
    say(port=server.sockets[0].getsockname()[1])
    await asyncio.to_thread(sys.stdin.read)  # it ends with its input
    serving.cancel()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--stock", action="store_true", help="with the package's own controller")
    parser.add_argument("--loops-before-stop", type=float, default=float("inf"))
    asyncio.run(main(parser.parse_args()))
