import subprocess
import sys

CHATTER = """
import structlog
from evcell.logs import configure_logging

configure_logging()
for number in range(20_000):
    structlog.get_logger().warning("chatter", number=number)
print("still running")
"""


def test_a_log_that_nobody_reads_stalls_nothing():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", CHATTER], **pipes) as process:
        try:
            assert process.wait(timeout=60) == 0
        finally:
            process.kill()
        assert process.stdout.read() == b"still running\n"
        assert b'"number": 0' in process.stderr.readline()
