"""The driver's aid. Speeds are those of EPA's tables: the UDDS has 56.7 mph at 240 s."""

import itertools
import random
import time

import pytest
from playwright.sync_api import expect

from browser.rig import RUNNING, Scripted, on_a_thread

MPS_PER_MPH = 0.44704
MARKUP = "<b>UDDS1</b>"
PICTURE = "document.querySelector('canvas').toDataURL()"
FRAMES = """async () => {
  for (let i = 0; i < 10; i++) await new Promise(requestAnimationFrame);
}"""


class Dyno(Scripted):
    """Its run's clock goes by itself, or stands at `held_s`."""

    held_s = None

    def _stamp(self):
        return super()._stamp() | {"time_s": self.now_s}

    @property
    def now_s(self):
        return time.monotonic() if self.held_s is None else self.held_s

    def roll(self, mph):
        self.signals = {"dyno.speed_mps": None if mph is None else mph * MPS_PER_MPH}

    def drive(self, into_s, **changes):
        phase = {"phase": "UDDS1", "kind": "phase", "schedule": "udds", "soak": None}
        phase |= {"next_phase": "HFEDS1", "next_schedule": "hfeds", "excursions": []}
        self.state(**RUNNING, drive=phase | {"start_s": self.now_s - into_s} | changes)

    def rest(self, kind, left_s, latest_s):
        soak = {"start_s": 0, "end_s": self.now_s + left_s, "latest_s": self.now_s + latest_s}
        self.drive(0, phase=kind.upper(), kind=kind, schedule=None, soak=soak)


@pytest.fixture
def dyno(browser, tmp_path, cleanup):
    return cleanup.enter_context(on_a_thread(Dyno(tmp_path / "data")))


def figure(page, name):
    return page.locator(f".aid-{name}")


def test_it_shows_the_phase_and_the_side_of_the_band_also_after_a_reload(dyno, visit):
    dyno.held_s = 5000
    excursions = [
        {"phase": "earlier", "start_s": 10, "duration_s": 3, "violation": True},
        {"phase": MARKUP, "start_s": 4900, "duration_s": 1, "violation": False},
        {"phase": MARKUP, "start_s": 4992, "duration_s": 2.5, "violation": True},
    ]
    dyno.drive(240, phase=MARKUP, excursions=excursions)
    dyno.roll(58.5)
    page = visit(dyno, "#/aid")
    for _ in range(2):
        expect(figure(page, "phase")).to_contain_text(f"{MARKUP}then HFEDS1")
        expect(figure(page, "target")).to_contain_text("56.7")
        expect(figure(page, "actual")).to_contain_text("58.5● IN BAND")
        expect(figure(page, "left")).to_contain_text("18:4")  # 1369 s less 240, and a moment
        expect(figure(page, "count").locator("strong, small")).to_have_text(["2", "1 violation"])
        page.reload()
    for mph, words in (58.9, "TOO FAST"), (54.4, "TOO SLOW"), (54.8, "IN BAND"):
        dyno.roll(mph)
        expect(figure(page, "actual")).to_contain_text(words)
    dyno.roll(None)
    expect(figure(page, "notice")).to_contain_text("NO SPEED")
    expect(figure(page, "actual")).not_to_contain_text("IN BAND")

    page.get_by_role("button", name="Full screen").click()
    expect(page.locator(":fullscreen #abort")).to_be_in_viewport()


def test_without_data_the_trace_stops_and_says_so(dyno, visit):
    dyno.drive(190)
    dyno.roll(30)
    page = visit(dyno, "#/aid")

    def moves():
        before = page.evaluate(PICTURE)
        page.evaluate(FRAMES)
        return page.evaluate(PICTURE) != before

    expect(figure(page, "notice")).to_be_hidden()
    assert moves()
    dyno.signals = None
    expect(figure(page, "notice")).to_contain_text("Do not follow it")
    assert not moves()
    expect(figure(page, "target")).to_contain_text("—")

    page.reload()  # the server's history must not pass for the present
    expect(figure(page, "notice")).to_contain_text("Do not follow it")
    dyno.roll(30)
    expect(figure(page, "notice")).to_be_hidden()
    assert moves()


def test_pauses_and_soaks_count_down_to_what_comes_next(dyno, visit):
    dyno.held_s = 5000
    dyno.roll(0)
    page = visit(dyno, "#/aid")
    notice = figure(page, "notice")
    expect(notice).to_contain_text("No trace to follow")
    for rest, words in [
        (("pause", 15, 15), ["Pause 0:1", "HFEDS1 starts by itself"]),
        (("soak", 590, 1850), ["Soak 9:", "Key off. HFEDS1 comes next"]),
        (("soak", -10, 1250), ["Soak over", "Start HFEDS1 within 20:"]),
        (("soak", -1270, -10), ["Soak too long", "HFEDS1"]),
    ]:
        dyno.rest(*rest)
        expect(notice.locator("> *")).to_contain_text(words)


def test_the_driver_sees_the_coming_trace_and_starts_it(simulated, visit):
    rig = simulated(speed=1)
    page = visit(rig, "#/aid")
    rig.command("start", sequence="smct-drive", params={})
    prompt = page.locator("#prompt")
    prompt.get_by_role("button", name="Confirm").click()
    expect(prompt).to_contain_text("road load")
    with page.expect_response("**/api/schedules/udds"):
        prompt.get_by_role("button", name="Confirm").click()
    expect(figure(page, "notice")).to_contain_text("Ready for UDDS1")

    prompt.get_by_role("button", name="Start").click()
    expect(figure(page, "phase")).to_contain_text("UDDS1then UDDS2")
    expect(figure(page, "actual")).to_contain_text("IN BAND")
    expect(figure(page, "left")).to_contain_text("22:")


def clock_frames(page, arrivals, until_s):
    """The clock's time and its data's age at 60 Hz, given (time_s, local_s) of each message."""
    return page.evaluate(
        """async ([arrivals, until_s]) => {
          const clock = (await import("/static/pages/aid-clock.js")).runClock();
          const frames = [];
          for (let local_s = 1; local_s < until_s; local_s += 1 / 60) {
            while (arrivals[0]?.[1] <= local_s) clock.take(...arrivals.shift(), false);
            clock.advance(local_s);
            frames.push([local_s, clock.time_s, clock.age_s(local_s)]);
          }
          return frames;
        }""",
        [arrivals, until_s],
    )


def test_the_clock_is_smooth_under_jitter_and_knows_data_that_come_late(dyno, visit):
    page = visit(dyno, "#/aid")
    delays = random.Random(1)  # noqa: S311
    local_s = itertools.accumulate((i / 10 + delays.uniform(0, 0.3) for i in range(600)), max)
    jittery = [(700 + i / 10, at_s) for i, at_s in enumerate(local_s)]
    frames = clock_frames(page, jittery, 59)[180:]
    steps_s = [b[1] - a[1] for a, b in itertools.pairwise(frames)]
    assert steps_s == pytest.approx([1 / 60] * len(steps_s), rel=0.25)
    assert max(abs(time_s - 700 - at_s) for at_s, time_s, _ in frames) < 0.15

    # From 10 s on, a backlog holds each message for 3 s. They come steadily, and are no use.
    backlog = [(700 + i / 10, i / 10 + (3 if i >= 100 else 0)) for i in range(3000)]
    frames = clock_frames(page, backlog, 300)
    assert min(age_s for at_s, _, age_s in frames if at_s > 13) > 2.5
    assert all(b[1] >= a[1] for a, b in itertools.pairwise(frames))
