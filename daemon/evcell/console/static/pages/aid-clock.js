// The run's time between two telemetry documents: smooth, never backwards, and never a guess.

const REAL_WINDOW_S = 60;
const SIMULATED_WINDOW_S = 2; // virtual time changes its pace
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
      const window_s = simulated ? SIMULATED_WINDOW_S : REAL_WINDOW_S;
      samples = samples.filter((each) => local_s - each.local_s < window_s);
      samples.push({ time_s, local_s });
      rate = simulated ? paceOf(samples) : 1;
      // A message can be late but never early, so the quickest one tells the time best.
      const trusted = rate === 1 ? samples : samples.slice(-1);
      origin_s = Math.max(...trusted.map((each) => each.time_s - rate * each.local_s));
      this.time_s ??= time_s;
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
      this.time_s += Math.max(step_s + error_s * (jump ? 1 : frame_s / SETTLE_S), 0);
      lastFrame_s = local_s;
    },
  };
}

/** Exactly 1, unless the simulated cell clearly runs in virtual time. */
function paceOf(samples) {
  const [first, last] = [samples[0], samples.at(-1)];
  const span_s = last.local_s - first.local_s;
  const pace = (last.time_s - first.time_s) / span_s;
  return span_s > SIMULATED_WINDOW_S / 4 && pace > 1.8 ? pace : 1;
}
