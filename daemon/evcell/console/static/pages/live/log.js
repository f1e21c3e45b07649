// The event log, newest first.

import { fill, h } from "../../lib/dom.js";
import { feed } from "../../lib/feed.js";
import * as format from "../../lib/format.js";

const TEXTS = {
  start: (e) => `${e.operator} started ${e.sequence}`,
  state: (e) => e.title,
  prompt: (e) => e.prompt.text,
  answer: (e) =>
    [`${e.operator}: ${e.answer}`, format.value(e.params ?? {})].filter(Boolean).join(" · "),
  trace: (e) => `Trace ${e.phase} (${e.schedule})`,
  alert: (e) => `▲ Alert: ${e.message}`,
  trip: (e) => `■ Trip: ${e.message}`,
  abort: (e) => `Aborted by ${e.operator}`,
  reset: (e) => `Reset by ${e.operator}`,
  resume: (e) => `Resumed by ${e.operator ?? "the daemon"} after ${format.duration(e.outage_s)}`,
  end: (e) => `Ended${e.outcome ? `: ${e.outcome}` : ""}`,
};

export function log() {
  const list = h("ol", { class: "log", tabindex: 0, "aria-label": "Events" });
  const element = h("section", { class: "card live-log" }, h("h2", {}, "Events (UTC)"), list);
  const rows = new WeakMap();
  let shown = null;
  const update = () => {
    if (feed.events === shown) return;
    shown = feed.events;
    for (const event of shown) if (!rows.has(event)) rows.set(event, row(event));
    const items = shown.map((event) => rows.get(event)).reverse();
    fill(list, items.length ? items : h("li", { class: "muted" }, "None yet"));
  };
  return { element, update };
}

function row(event) {
  const text = TEXTS[event.kind]?.(event) ?? format.words(event.kind);
  const time = h(
    "time",
    { datetime: event.utc, title: format.dateTime(event.utc) },
    format.timeOfDay(event.utc),
  );
  return h("li", { class: `event-${event.kind}` }, time, h("span", { title: text }, text));
}
