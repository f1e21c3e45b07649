// What the shell's notices are made of.

import { session } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { feed } from "../lib/feed.js";

export const E_STOP = "If there is danger, press the emergency stop.";

const SETTLE_MS = 800; // longer than any double click
const MARKS = { danger: "■", warn: "▲", ask: "◆", plain: "○" };

/** Call `update` now, and whenever the state, its staleness or the login changes. */
export function onChange(update) {
  for (const topic of ["snapshot", "state", "stale"]) feed.on(topic, update);
  session.on(update);
  update();
}

export function notice(kind, title, body, ...actions) {
  const mark = h("span", { "aria-hidden": true }, MARKS[kind]);
  return h(
    "section",
    { class: `notice ${kind}`, role: "alert" },
    h("h2", {}, mark, title),
    h("div", { class: "notice-body" }, body),
    h("div", { class: "notice-actions" }, actions),
  );
}

/**
 * Buttons that send commands. They are disabled at first, so that they cannot take a click that
 * was meant for what was there before, and again until the command has its reply.
 */
export function commandButtons(buttons) {
  const group = h("fieldset", { class: "row", disabled: true });
  for (const [label, act, primary] of buttons) {
    let pressedEarly = false;
    const onpointerdown = () => (pressedEarly = group.disabled);
    const onclick = async ({ detail: clicks }) => {
      if (clicks > 1 || (clicks && pressedEarly)) return; // a key makes no clicks
      group.disabled = true;
      group.disabled = await act(); // which says whether these buttons have had their day
    };
    group.append(h("button", { class: primary && "primary", onpointerdown, onclick }, label));
  }
  setTimeout(() => (group.disabled = false), SETTLE_MS);
  return group;
}
