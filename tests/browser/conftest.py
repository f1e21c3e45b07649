"""Fixtures for tests in Chromium. Each fails on a script error or a request to another origin."""

import pytest
from playwright.sync_api import expect, sync_playwright

from browser.rig import Scripted, Simulated, Visitor, on_a_thread
from programs import program
from support import car

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")  # no wider: its event loop would be in the way of other tests
def browser():
    chromium = program("chromium")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as b:
        yield b


@pytest.fixture
def scripted(browser, tmp_path, cleanup):
    return cleanup.enter_context(on_a_thread(Scripted(tmp_path / "data")))


@pytest.fixture
def simulated(browser, tmp_path, cleanup):
    """Start a simulated cell, with the options of `Simulated`."""

    def start(vehicle=None, **options):
        rig = Simulated(tmp_path / "data", vehicle or car(20), **options)
        return cleanup.enter_context(on_a_thread(rig))

    return start


@pytest.fixture
def visit(browser, cleanup):
    """Open a page in a browser of its own, logged in unless `operator` is None."""
    visitors = []

    def open_page(rig, route="#/live", *, operator="day shift", **options):
        visitors.append(visitor := Visitor(browser, rig, **options))
        cleanup.callback(visitor.context.close)
        if operator:
            visitor.log_in(operator)
        visitor.page.goto(f"{rig.url}/{route}")
        return visitor.page

    yield open_page
    assert [each for visitor in visitors for each in visitor.complaints] == []
