// What must be seen on every page: staleness, the high-voltage warning, and a trip.

import { command } from "../lib/api.js";
import { h, setText, view } from "../lib/dom.js";
import { feed } from "../lib/feed.js";
import { commandButtons, notice, onChange } from "./parts.js";

const UNKNOWN =
  "Nothing here is current, and a test may still be running. Treat the circuit as live.";
const OUTAGES = {
  socket: ["No connection", `The console’s server does not answer. ${UNKNOWN} Reconnecting…`],
  broker: ["No connection", `The MQTT broker does not answer. ${UNKNOWN} Reconnecting…`],
  daemon: ["No connection", `The cell’s daemon does not answer. ${UNKNOWN}`],
  telemetry: [
    "Readings have stopped",
    "The daemon answers, but sends no readings. Treat the circuit as live.",
  ],
};

/** The title and the text for the feed's present trouble, if it has any. */
function outage() {
  return OUTAGES[feed.cause];
}

export function staleness() {
  return following("staleness", outage, (words) => notice("warn", ...words));
}

// A warning or a trip stays up when the connection is lost: it is not known to have cleared.

export function warning() {
  const render = (reason) => notice("danger", "Danger: not confirmed safe", cause(reason));
  return following("warning", () => feed.state?.warning, render);
}

export function trip() {
  const select = () => {
    if (!feed.state) return null;
    const { status, reason, resumable, state } = feed.state;
    if (state === "ending" && reason) return { status: "ending", reason, live: feed.connected };
    if (status === "tripped" || resumable) {
      return { status, reason, resumable, live: feed.connected };
    }
    return null;
  };
  return following("trip", select, (data) => (data.status === "ending" ? ending : stopped)(data));
}

function ending({ reason, live }) {
  const progress = live ? "The cell is being made safe." : "It is not known how far this has got.";
  const body = [cause(reason), h("p", {}, `${progress} Do not touch the plug yet.`)];
  return notice(reason.code === "aborted" ? "warn" : "danger", "Stopping", body);
}

function stopped({ status, reason, resumable, live }) {
  const tripped = status === "tripped";
  const error = h("p", { class: "error", role: "alert" });
  const act = (name) => async () => {
    setText(error, "");
    const reply = await command(name);
    setText(error, reply.ok ? "" : `Not done: ${reply.error.message}`);
    return false;
  };
  const advice = [
    !live && "This is the last that was heard.",
    tripped &&
    "Put the cause right, and then press Reset. Reset only checks the cell: it switches nothing on.",
    resumable && "Resume goes on with the run, and Abort gives it up.",
  ];
  const buttons = [tripped && ["Reset", act("reset")], resumable && ["Resume", act("resume")]];
  const body = [reason && cause(reason), h("p", {}, advice.filter(Boolean).join(" ")), error];
  const title = tripped ? "Tripped" : "Interrupted";
  return notice(
    tripped ? "danger" : "warn",
    title,
    body,
    live && commandButtons(buttons.filter(Boolean)),
  );
}

function cause({ code, message }) {
  return h("p", { class: "cause" }, message, " ", h("code", {}, code));
}

function following(id, select, render) {
  const element = h("div", { id });
  const show = view(element, (data) => data && render(data));
  onChange(() => show(select()));
  return element;
}
