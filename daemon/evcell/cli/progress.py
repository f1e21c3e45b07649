"""A run's progress, on standard error: its events as they come and, on a terminal, a bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from evcell.cli.render import console, duration, event_line

_GAUGES = {
    "analyzer.battery_voltage_v": "{:.0f} V",
    "analyzer.battery_power_w": "{:.0f} W",
    "vehicle_bus.soc_percent": "{:.0f} % SOC",
    "obd.soc_percent": "{:.1f} % by OBD",
}


@contextmanager
def show_progress(*, bell: bool = False) -> Iterator[Callable[[str, dict[str, Any]], None]]:
    """Give a listener for the cell's messages. The bell is for what needs a person."""
    out = console(stderr=True)
    progress = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[left]}  {task.fields[gauges]}", markup=False),
        console=out,
        transient=True,
        refresh_per_second=4,
    )
    bar = progress.add_task("Waiting", total=1, left="", gauges="")

    def listen(topic: str, document: dict[str, Any]) -> None:
        if topic == "event" and (line := event_line(document)):
            out.print(line, soft_wrap=True)
            if bell and document["kind"] in ("alert", "prompt", "trip"):
                out.bell()
        elif topic == "state" and document["state"]:
            left = f"{duration(document['remaining_s'])} left"
            progress.update(
                bar, description=document["title"], completed=document["progress"], left=left
            )
        elif topic == "telemetry":
            signals = document["signals"]
            gauges = (
                f.format(signals[s]) for s, f in _GAUGES.items() if signals.get(s) is not None
            )
            progress.update(bar, gauges="  ".join(gauges))

    with progress if out.is_terminal else nullcontext():
        yield listen
