// The driver's aid. The daemon judges the drive; this page only shows it.

import { get } from "../lib/api.js";
import { feed } from "../lib/feed.js";
import { runClock } from "./aid-clock.js";
import { panel } from "./aid-panel.js";
import { BEHIND_S, MPS_PER_MPH, mphAt, tracePainter } from "./aid-trace.js";

const SPEED = "dyno.speed_mps";
const DRIVING_STALE_S = 1; // ten samples
const RESTING_STALE_S = 5; // a cell at rest may be polled only every 2 s
const RETRY_MS = 2000;
const NONE = [];

const schedules = new Map();

const mphOf = (speed_mps) => (speed_mps === null ? null : speed_mps / MPS_PER_MPH);

/** Null until it has come. One that is not built in belongs to its run. */
function scheduleNamed(name) {
  if (!name) return null;
  const [schedule, run] = [name, feed.state.run_id].map(encodeURIComponent);
  const path = `/api/schedules/${schedule}?run=${run}`;
  if (!schedules.has(path)) {
    schedules.set(path, null);
    get(path).then(
      (found) => schedules.set(path, found),
      () => setTimeout(() => schedules.delete(path), RETRY_MS),
    );
  }
  return schedules.get(path);
}

export function mount(root) {
  const display = panel();
  const painter = tracePainter(display.canvas);
  let clock = runClock();
  let driven = [];
  let runId = null;
  let first = null;
  let request = 0;

  function record({ run_id, time_s, signals }) {
    if (run_id !== runId) [runId, clock, driven] = [run_id, runClock(), []];
    if (time_s === null) return;
    driven.push({ time_s, mph: mphOf(signals[SPEED] ?? null) });
    while (driven[0].time_s < time_s - BEHIND_S - 2) driven.shift();
  }

  // The history may be of any age, so it gives the line behind the car but never the time.
  function recall() {
    driven = [];
    for (const sample of feed.history) if (sample.run_id === feed.state?.run_id) record(sample);
  }

  function take(sample) {
    record(sample);
    if (sample.time_s === null) return;
    clock.take(sample.time_s, performance.now() / 1000, feed.state?.simulated);
  }

  function frame(local_ms) {
    request = requestAnimationFrame(frame);
    first = beforeKeyOn(feed.state, first);
    const drive = feed.state?.drive ?? first;
    const limit_s = drive?.schedule || drive?.kind === "pause" ? DRIVING_STALE_S : RESTING_STALE_S;
    const current = !feed.stale && runId === feed.state?.run_id;
    const fresh = current && clock.age_s(local_ms / 1000) < limit_s;
    if (fresh) clock.advance(local_ms / 1000);
    const now_s = clock.time_s ?? driven.at(-1)?.time_s ?? drive?.start_s ?? 0;
    const scene = sceneOf(drive, now_s, driven, fresh);
    painter.draw(scene);
    // A run may end at any speed, and the driver has yet to stop.
    display.show(feed.state, drive, drive ? scene : { ...scene, mph: mphOf(feed.value(SPEED)) });
  }

  root.append(...display.elements);
  recall();
  const observer = new ResizeObserver(() => {
    painter.resize(); // which blanks the canvas
    cancelAnimationFrame(request);
    frame(performance.now());
  });
  observer.observe(display.canvas);
  const undo = [
    feed.on("telemetry", take),
    feed.on("snapshot", recall),
    feed.on("stale", () => feed.cause === "daemon" && clock.forget()),
    keepAwake(),
  ];
  return () => {
    observer.disconnect();
    cancelAnimationFrame(request);
    undo.forEach((each) => each());
    if (document.fullscreenElement) document.exitFullscreen();
  };
}

/** Until the first key-on there is no `drive`. Its prompt names the phase, and closes before it. */
function beforeKeyOn(state, known) {
  if (!state?.state?.endsWith("key-on")) return null;
  const details = state.prompt?.details;
  if (!details) return known;
  return { next_phase: details.phase, next_schedule: details.schedule, excursions: NONE };
}

function sceneOf(drive, now_s, driven, fresh) {
  const coming = scheduleNamed(drive?.next_schedule); // fetched before it is needed
  const running = Boolean(drive?.schedule);
  const schedule = running ? scheduleNamed(drive.schedule) : coming;
  // A pause ends by the clock. After a soak the trace waits at the cursor for the key-on.
  const start_s = running ? drive.start_s : drive?.kind === "pause" ? drive.soak.end_s : now_s;
  const newest = driven.at(-1);
  const mph = fresh ? (newest?.mph ?? null) : null;
  let [target_mph, side] = [fresh && drive && !running ? 0 : null, 0];
  if (fresh && running && schedule) {
    target_mph = mphAt(schedule.speeds_mps, now_s - start_s);
    if (mph !== null) side = sideOf(schedule, newest.time_s - start_s, mph);
  }
  const excursions = drive?.excursions ?? NONE;
  return { now_s, schedule, start_s, driven, excursions, mph, target_mph, side, fresh };
}

function sideOf({ lower_mps, upper_mps }, time_s, mph) {
  if (mph > mphAt(upper_mps, time_s)) return 1;
  return mph < mphAt(lower_mps, time_s) ? -1 : 0;
}

/** Nobody touches the screen during a phase, and it must not go dark. */
function keepAwake() {
  let lock = null;
  const ask = () => (lock = navigator.wakeLock?.request("screen").catch(() => null));
  document.addEventListener("visibilitychange", ask); // a hidden page loses the lock
  ask();
  return () => {
    document.removeEventListener("visibilitychange", ask);
    lock?.then((held) => held?.release());
  };
}
