// Alerts, and the sound for whatever needs a person. What was there as the page loaded is silent.

import { h, view } from "../lib/dom.js";
import { feed } from "../lib/feed.js";
import { timeOfDay } from "../lib/format.js";
import { commandButtons, notice, onChange } from "./parts.js";
import { sound } from "./sound.js";

const REPEAT_MS = 4000;
const STORAGE_KEY = "evcell.acknowledged";
const MOST_REMEMBERED = 500;

const element = h("div", { id: "alerts" });
const show = view(element, render);
const acknowledged = new Set(recall());
const ringing = new Set();
let known = null; // the keys at the last look, or null before the first state
let promptId = null;

/** For the bar. Any click allows sound, so it needs no handler. */
export const soundButton = h(
  "button",
  { id: "sound", title: "This browser allows no sound until you click on the page." },
  "▲ Enable sound",
);

export function alerts() {
  sound.prepare(() => (soundButton.hidden = sound.allowed));
  feed.on("event", update);
  onChange(update);
  setInterval(() => ringing.size && sound.play("alarm"), REPEAT_MS);
  return element;
}

function update() {
  if (!feed.state) return;
  const open = openAlerts();
  const keys = new Set([...open.keys(), ...alarmKeys()]);
  const fresh = [...keys].filter((key) => known && !known.has(key));
  const prompt = feed.state.prompt?.id ?? null;
  for (const key of ringing) if (!keys.has(key)) ringing.delete(key);
  for (const key of fresh) ringing.add(key);
  if (fresh.length) sound.play("alarm");
  else if (known && prompt && prompt !== promptId) sound.play("chime");
  [known, promptId] = [keys, prompt];
  show({ open: [...open.values()].reverse(), sounding: ringing.size > 0 });
}

/** By key. The log has those from between runs, and the state those that the log has let go. */
function openAlerts() {
  const { alerts: ofRun, run_id } = feed.state;
  const logged = feed.events.filter(({ kind }) => kind === "alert");
  const all = [...(ofRun ?? []).map((alert) => ({ ...alert, run_id })), ...logged];
  const entries = all.map(({ run_id: run, utc, code, message }) => [
    `${run ?? utc} ${code} ${message}`,
    { utc, code, message },
  ]);
  return new Map(entries.filter(([key]) => !acknowledged.has(key)));
}

/** These have notices of their own, which no acknowledgement removes. */
function alarmKeys() {
  const { status, state, reason, warning } = feed.state;
  const tripping = state === "ending" && reason && reason.code !== "aborted";
  return [
    (status === "tripped" || tripping) && "trip",
    warning && `warning ${warning.code}`,
    !feed.connected && state && "outage", // also by a login that has run out
  ].filter(Boolean);
}

function acknowledge() {
  for (const key of openAlerts().keys()) acknowledged.add(key);
  ringing.clear();
  update();
  try {
    localStorage.setItem(STORAGE_KEY, JSON.stringify([...acknowledged].slice(-MOST_REMEMBERED)));
  } catch {
    // Without storage, a reload shows them again.
  }
}

function recall() {
  try {
    return [...JSON.parse(localStorage.getItem(STORAGE_KEY))];
  } catch {
    return [];
  }
}

function render({ open, sounding }) {
  if (!open.length) {
    const button = h("button", { onclick: acknowledge }, "Acknowledge");
    return sounding && notice("plain", "Alarm", "Acknowledge to silence it.", button);
  }
  // "Now" and "in 6 min" are true only of the moment of the alert.
  const when = (utc) => utc && h("time", { datetime: utc }, `${timeOfDay(utc)} UTC`);
  const items = open.map(({ utc, code, message }) =>
    h("li", {}, when(utc), message, " ", h("code", {}, code))
  );
  return notice(
    "warn",
    open.length > 1 ? `${open.length} alerts` : "Alert",
    h("ul", {}, items),
    commandButtons([["Acknowledge", acknowledge]]), // so that none goes unread as it arrives
  );
}
