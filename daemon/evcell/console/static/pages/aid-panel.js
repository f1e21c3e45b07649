// The figures and words around the driver's trace.

import { h, setText } from "../lib/dom.js";
import { UNKNOWN, number } from "../lib/format.js";

const ROLLING_MPH = 1;
const ADVICE = new Map([
  [1, "▼ TOO FAST"],
  [0, "● IN BAND"],
  [-1, "▲ TOO SLOW"],
]);

export function panel() {
  const canvas = h("canvas", { role: "img", "aria-label": "The speed trace and its band" });
  const [phase, target, actual, left, count] = [
    figure("phase", "Phase"),
    figure("target", "Target mph"),
    figure("actual", "Actual mph"),
    figure("left", "Time left"),
    figure("count", "Excursions"),
  ];
  const [headline, detail] = [h("strong", {}), h("span", {})];
  const notice = h("div", { class: "aid-notice" }, headline, detail);
  const fullScreen = h("button", { type: "button", onclick: toggleFullScreen }, "Full screen");
  const trace = h("div", { class: "aid-trace" }, canvas, notice, fullScreen);
  const figures = [phase, target, actual, left, count].map((each) => each.element);
  fullScreen.hidden = !document.fullscreenEnabled;

  function show(state, drive, scene) {
    const judged = drive?.schedule && scene.schedule && scene.mph !== null;
    const [kind, ...words] = noticeOf(state, drive, scene);
    phase.show(drive?.phase ?? UNKNOWN, drive?.next_phase ? `then ${drive.next_phase}` : "");
    target.show(number(scene.target_mph, 1));
    actual.show(number(scene.mph, 1), judged ? ADVICE.get(scene.side) : "", scene.side !== 0);
    left.show(minutes(leftOf(drive, scene)));
    count.show(...tally(drive));
    setText(count.heading, drive?.soak ? "All excursions" : "Excursions");
    if (trace.dataset.notice !== kind) trace.dataset.notice = kind;
    setText(headline, words[0] ?? "");
    setText(detail, words[1] ?? "");
  }

  return { elements: [h("div", { class: "aid-figures" }, figures), trace], canvas, show };
}

function figure(name, title) {
  const [heading, value, note] = [h("span", {}, title), h("strong", {}), h("small", {})];
  const element = h("div", { class: `aid-${name}` }, heading, value, note);
  return {
    element,
    heading,
    show(text, remark = "", alarming = false) {
      setText(value, text);
      setText(note, remark);
      element.classList.toggle("alarming", alarming);
    },
  };
}

/** The whole document, so that Abort and the prompts stay in view. */
function toggleFullScreen() {
  if (document.fullscreenElement) document.exitFullscreen();
  else document.documentElement.requestFullscreen();
}

function minutes(seconds) {
  if (seconds === null) return UNKNOWN;
  const whole = Math.max(Math.ceil(seconds), 0);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

function leftOf(drive, { fresh, schedule, start_s, now_s }) {
  if (!fresh || !drive) return null;
  if (drive.soak) return drive.soak.end_s - now_s;
  return schedule && start_s + schedule.speeds_mps.length - 1 - now_s;
}

/** Of this phase, since that is how they are judged. Between phases, of the drive so far. */
function tally(drive) {
  if (!drive) return [UNKNOWN];
  let [count, violations] = [0, 0];
  for (const { phase, violation } of drive.excursions) {
    if (drive.schedule && phase !== drive.phase) continue;
    count += 1;
    violations += violation;
  }
  const words = `${violations} violation${violations === 1 ? "" : "s"}`;
  return [String(count), words, violations > 0];
}

/** What is written over the trace: its kind, a headline and a detail. */
function noticeOf(state, drive, { fresh, schedule, mph, now_s }) {
  if (state?.status === "tripped") return ["stop", "TRIPPED", "Stop the vehicle."];
  const going = state?.status === "running" || state?.status === "waiting";
  if ((state?.state === "ending" && state.reason) || (!going && mph > ROLLING_MPH)) {
    return ["stop", "NO TEST RUNNING", "Stop the vehicle."];
  }
  if (!drive) {
    return ["idle", "No trace to follow", going ? state.title : "It appears when a drive begins."];
  }
  if (drive.stop) return ["stop", "BRAKE TO A STOP", drive.stop];
  if (!fresh) return ["stop", "NO LIVE DATA", "The trace has stopped. Do not follow it."];
  if (!drive.schedule && !drive.soak && !schedule) {
    return ["warn", `Loading ${drive.next_phase}`, "Wait for the trace before you start."];
  }
  if (!drive.schedule) return restingNotice(drive, now_s);
  if (!schedule) return ["stop", "NO TRACE", `The schedule ${drive.schedule} has not loaded.`];
  return mph === null ? ["warn", "NO SPEED", "The dynamometer gives no reading."] : ["none"];
}

function restingNotice({ kind, soak, next_phase }, now_s) {
  const next = next_phase ?? "The next step";
  if (!soak) return ["rest", `Ready for ${next}`, "The trace starts as you answer the key-on prompt."];
  const left = minutes(soak.end_s - now_s);
  if (kind === "pause") return ["rest", `Pause ${left}`, `Key on. ${next} starts by itself.`];
  if (now_s < soak.end_s) return ["rest", `Soak ${left}`, `Key off. ${next} comes next.`];
  if (now_s > soak.latest_s) return ["warn", "Soak too long", `${next} starts at key-on.`];
  return ["rest", "Soak over", `Start ${next} within ${minutes(soak.latest_s - now_s)}.`];
}
