// The run's time between two telemetry documents: smooth, never backwards, and never a guess.

const DRIFT = 0.0005; // more than any two computers' clocks run apart
const WINDOW_S = 2; // over which a simulated cell's pace is judged
const VIRTUAL_LAG_S = 0.15;
const SETTLE_S = 0.5;
const JUMP_S = 1;

/** `local_s` is the browser's monotonic time, in seconds. */
export function runClock() {
  let samples = [];
  let rate = 1;
  let origin_s = 0; // the run's time when the browser's was zero
  let lastFrame_s = 0;

  const estimate = (local_s) => origin_s + rate * local_s;

  return {
    /** The time to draw, or null before the first sample. */
    time_s: null,

    take(time_s, local_s, simulated) {
      const last = samples.at(-1);
      samples = samples.filter((each) => local_s - each.local_s < WINDOW_S);
      samples.push({ time_s, local_s });
      rate = simulated ? paceOf(samples) : 1;
      // A message can be late but never early, so the quickest one tells the time best.
      const origins_s = samples.map((each) => each.time_s - each.local_s);
      if (last && !simulated) origins_s.push(origin_s - DRIFT * (local_s - last.local_s));
      origin_s = rate === 1 ? Math.max(...origins_s) : time_s - rate * (local_s + VIRTUAL_LAG_S);
      this.time_s ??= time_s;
    },

    /** A daemon that was away may have set the run's time anew. */
    forget() {
      samples = [];
    },

    /** In real seconds. A sample that was held up on its way is old when it comes. */
    age_s(local_s) {
      return samples.length ? (estimate(local_s) - samples.at(-1).time_s) / rate : Infinity;
    },

    /** Moves on to a frame. A small error is worked off by running a little fast or slow. */
    advance(local_s) {
      const frame_s = Math.max(local_s - lastFrame_s, 0);
      const step_s = rate * frame_s;
      const error_s = estimate(local_s) - (this.time_s + step_s);
      const jump = Math.abs(error_s) > JUMP_S * rate || frame_s > SETTLE_S;
      const next_s = this.time_s + step_s + error_s * (jump ? 1 : frame_s / SETTLE_S);
      // Virtual time may slow down at any moment, so there we stay behind the newest sample.
      const latest_s = rate === 1 ? Infinity : samples.at(-1).time_s;
      this.time_s = Math.max(Math.min(next_s, latest_s), this.time_s);
      lastFrame_s = local_s;
    },
  };
}

/** Exactly 1, unless the simulated cell clearly runs in virtual time. */
function paceOf(samples) {
  const [first, last] = [samples[0], samples.at(-1)];
  const span_s = last.local_s - first.local_s;
  const pace = (last.time_s - first.time_s) / span_s;
  return span_s > WINDOW_S / 4 && pace > 1.8 ? pace : 1;
}
