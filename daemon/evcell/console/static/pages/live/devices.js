// Each device's health, from the state's lost devices and from its own signals.

import { h, view } from "../../lib/dom.js";
import { feed } from "../../lib/feed.js";
import { words } from "../../lib/format.js";

// What a vehicle reports comes and goes with the vehicle, so its absence is no fault.
const FROM_VEHICLE = new Set(["vehicle_bus", "vehicle_link", "obd"]);
const MARKS = { good: "✓", quiet: "○", unknown: "?", warn: "▲", danger: "✕" };

export function devices() {
  const list = h("ul", { class: "devices", tabindex: 0, "aria-label": "Devices" });
  const element = h("section", { class: "card live-devices" }, h("h2", {}, "Devices"), list);
  const show = view(list, (rows) => rows.map(row));
  const update = () => {
    const signals = Object.keys(feed.telemetry?.signals ?? {});
    const lost = feed.state?.lost_devices ?? {};
    const roles = new Set([...signals.map((signal) => signal.split(".")[0]), ...Object.keys(lost)]);
    const own = (role) => signals.filter((signal) => signal.startsWith(`${role}.`));
    const rows = [...roles].sort().map((role) => [role, ...health(role, own(role), lost)]);
    const troubled = ([, kind]) => kind === "danger" || kind === "warn";
    show(rows.sort((a, b) => troubled(b) - troubled(a)));
  };
  return { element, update };
}

function health(role, signals, lost) {
  const value = (quantity) => feed.value(`${role}.${quantity}`);
  const missing = signals.filter((signal) => feed.value(signal) === null).length;
  if (feed.connected && role in lost) return ["danger", "No answer", lost[role]];
  if (feed.stale) return ["unknown", "Unknown"];
  if (value("estop")) return ["danger", "E-stop"];
  if (value("mains_ok") === 0) return ["danger", "No mains"];
  if (value("fault")) return ["danger", "Fault"];
  if (value("alarm")) return ["danger", "Alarm"];
  if (FROM_VEHICLE.has(role)) {
    return missing === signals.length ? ["quiet", "No data"] : ["good", "OK"];
  }
  return missing ? ["warn", "Bad reading"] : ["good", "OK"];
}

function row([role, kind, verdict, cause]) {
  return h(
    "li",
    { class: kind, "data-role": role },
    h("span", {}, words(role)),
    h("span", { class: "verdict" }, `${MARKS[kind]} ${verdict}`),
    cause && h("small", {}, cause),
  );
}
