"""Logs go to standard error: readable on a terminal, and JSON anywhere else."""

import logging
import sys

import structlog


def configure_logging(level: int) -> None:
    readable = sys.stderr.isatty()
    stamps: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
    ]
    render: list[structlog.typing.Processor] = (
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if readable
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=[*stamps, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=lambda *_: logging.getLogger("evcell"),
        wrapper_class=structlog.make_filtering_bound_logger(level),
    )
    # Through the standard library, so that what our dependencies say takes the same form.
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=stamps,
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *render],
        )
    )
    logging.basicConfig(handlers=[handler], level=logging.ERROR, force=True)
    logging.getLogger("evcell").setLevel(level)
    # It logs each failed request, and we report those once, with the device's role.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
