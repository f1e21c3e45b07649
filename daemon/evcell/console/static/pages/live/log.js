// The event log, newest first.

import { fill, h } from "../../lib/dom.js";
import { eventText } from "../../lib/events.js";
import { feed } from "../../lib/feed.js";
import * as format from "../../lib/format.js";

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
  const text = eventText(event);
  const time = h(
    "time",
    { datetime: event.utc, title: format.dateTime(event.utc) },
    format.timeOfDay(event.utc),
  );
  return h("li", { class: `event-${event.kind}` }, time, h("span", { title: text }, text));
}
