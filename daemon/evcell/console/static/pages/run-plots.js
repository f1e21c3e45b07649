// The plots of one stored run, or of two laid over each other. They zoom together.

import { get } from "../lib/api.js";
import { h, setText } from "../lib/dom.js";
import { clock } from "../lib/format.js";
import { timePlot } from "../lib/plot.js";
import { runPath } from "./runs-parts.js";

const POINTS = 800;
const SHORTEST_S = 1;

/**
 * `specs` are a layout's plots. A source is `{id, label, signals, zero_s}`: the run, what goes
 * before its signals' titles, the names that it has, and its time at the zero of the axis.
 * `widest` has `from_s` or `to_s` for plots of only a part of the run.
 */
export function runPlots(specs, sources, widest = {}) {
  const plots = specs.map((spec) =>
    timePlot({ title: spec.title, unit: scaleOf(spec).unit, onzoom: zoom }),
  );
  const status = h("span", { class: "grow", role: "status" });
  const button = (text, onclick) => h("button", { type: "button", onclick }, text);
  const whole = button("Zoom out", () => zoom(null, null));
  const hint = h("span", { class: "muted" }, "Drag across a plot to zoom");
  const toolbar = h("div", { class: "row" }, status, hint, whole);
  let pending = new AbortController();

  async function zoom(from_s, to_s) {
    pending.abort();
    const { signal } = (pending = new AbortController());
    const span = from_s === null ? widest : { from_s, to_s: Math.max(to_s, from_s + SHORTEST_S) };
    whole.disabled = from_s === null;
    say("Loading…");
    try {
      // A long run takes a while to read in full, so a sampling of it comes first.
      for (const quick of [true, false]) {
        const envelopes = await Promise.all(sources.map((each) => load(each, span, quick, signal)));
        if (signal.aborted) return;
        const shown = draw(envelopes, span);
        if (envelopes.every((each) => each.exact)) return say(`${shown} · every sample counted`);
        if (quick) say(`${shown} · preview, which may miss peaks. Reading every sample…`);
        else say(`${shown} · some samples are damaged and left out`, "error");
      }
    } catch (error) {
      if (!signal.aborted) say(`The samples could not be read in full: ${error.message}`, "error");
    }
  }

  function say(text, kind = "muted") {
    status.className = `grow ${kind}`;
    setText(status, text);
  }

  async function load({ id, signals, zero_s }, span, quick, signal) {
    const query = new URLSearchParams({ signals, points: POINTS, ...(quick && { quick: 1 }) });
    for (const [end, time_s] of Object.entries(span)) query.set(end, Math.max(time_s + zero_s, 0));
    const envelope = await get(`/api${runPath(id)}/envelope?${query}`, { signal });
    return { ...envelope, time_s: envelope.time_s.map((time_s) => time_s - zero_s) };
  }

  function draw(envelopes, span) {
    const time_s = envelopes.flatMap((each) => each.time_s).sort((a, b) => a - b);
    const seriesOf = ({ name, title }, factor) =>
      envelopes.flatMap(({ time_s: own_s, signals }, i) => {
        if (!signals[name]) return [];
        const edge = (values) => resampled(own_s, values, time_s).map((y) => y && y * factor);
        const { min, max } = signals[name];
        return [{ title: sources[i].label + title, min: edge(min), max: edge(max) }];
      });
    specs.forEach((spec, i) => {
      const series = spec.signals.flatMap((each) => seriesOf(each, scaleOf(spec).factor));
      plots[i].element.hidden = !series.some(({ min }) => min.some(Number.isFinite));
      plots[i].draw({ time_s, series, ...span });
    });
    if (!time_s.length) return "No samples";
    return `${clock(span.from_s ?? time_s[0])} to ${clock(span.to_s ?? time_s.at(-1))}`;
  }

  zoom(null, null);
  return {
    element: h("div", { class: "stack run-plots" }, toolbar, plots.map((each) => each.element)),
    reload: () => zoom(null, null),
    destroy() {
      pending.abort();
      plots.forEach((each) => each.destroy());
    },
  };
}

function scaleOf({ unit, shown_in: declared = { unit, factor: 1 } }) {
  return declared.unit === "W" ? { unit: "kW", factor: declared.factor / 1000 } : declared;
}

export function signalsOf(specs) {
  return [...new Set(specs.flatMap((spec) => spec.signals.map(({ name }) => name)))];
}

/** The same line at other times. It is null in its gaps and beyond its ends. */
function resampled(own_s, values, times_s) {
  let next = 0;
  return times_s.map((time_s) => {
    while (own_s[next] < time_s) next++;
    if (own_s[next] === time_s) return values[next];
    const [before, after] = [values[next - 1] ?? null, values[next] ?? null];
    if (before === null || after === null) return null;
    const share = (time_s - own_s[next - 1]) / (own_s[next] - own_s[next - 1]);
    return before + (after - before) * share;
  });
}
