"""Renew docs/console.png from a simulated discharge. See docs/console.md."""

import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from browser.rig import Simulated, Visitor, on_a_thread
from evcell_simulators.vehicle import vehicle_for
from programs import program

PICTURE = Path(__file__).parents[2] / "docs" / "console.png"


def photograph(browser, cell):
    visitor = Visitor(browser, cell)
    visitor.log_in("day shift")
    page = visitor.page
    page.goto(cell.url)
    cell.command("start", sequence="dc-discharge", params={}, operator="day shift")
    for choice in ("Confirm", "Accept", "Done", "Done"):
        page.get_by_role("button", name=choice, disabled=False).click()
    page.locator(".live-progress").get_by_text("0:08:").wait_for()
    page.screenshot(path=PICTURE)


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        on_a_thread(Simulated(Path(folder), vehicle_for("smct"), speed=30)) as cell,
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program("chromium")) as browser,
    ):
        photograph(browser, cell)
