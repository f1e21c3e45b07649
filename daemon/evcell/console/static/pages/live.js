// The live view. Each panel is `{element, update()}`, and draws from the feed alone.

import { h } from "../lib/dom.js";
import { feed } from "../lib/feed.js";
import { circuit } from "./live/circuit.js";
import { devices } from "./live/devices.js";
import { log } from "./live/log.js";
import { plots, readings } from "./live/readings.js";
import { steps } from "./live/steps.js";

const REFRESH_MS = 250; // numbers that change faster cannot be read

export function mount(root) {
  const panels = [steps(), readings(), circuit(), plots(), devices(), log()];
  const update = () => panels.forEach((panel) => panel.update());
  root.append(h("div", { class: "live" }, panels.map((panel) => panel.element)));
  update();
  const timer = setInterval(() => document.hidden || update(), REFRESH_MS);
  const undos = ["stale", "state"].map((topic) => feed.on(topic, update));
  document.addEventListener("visibilitychange", update);
  return () => {
    clearInterval(timer);
    document.removeEventListener("visibilitychange", update);
    for (const undo of undos) undo();
    for (const panel of panels) panel.destroy?.();
  };
}
