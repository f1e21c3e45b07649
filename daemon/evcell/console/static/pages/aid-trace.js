// Drawing the scrolling trace. A frame visits only the seconds in view, and copies nothing.

export const MPS_PER_MPH = 0.44704;
export const BEHIND_S = 12;

const AHEAD_S = 30;
const LONGEST_GAP_S = 3; // the driven speed is not joined across a longer one
const LOWEST_MPH = -4;
const HEADROOM_MPH = 6;
const COLOURS = {
  ground: "#0b1015",
  grid: "#232e39",
  label: "#a9b7c4",
  band: "#1d3a55",
  edge: "#5d93c4",
  target: "#ffffff",
  driven: "#4fe3c1",
  outside: "#ffc53d",
  violation: "#ff7a73",
};

/** A 1 Hz table in m/s at any time, in mph. Beyond its ends it holds its first or last value. */
export function mphAt(table_mps, time_s) {
  const at = Math.min(Math.max(time_s, 0), table_mps.length - 1);
  const before = table_mps[Math.floor(at)];
  return (before + (table_mps[Math.ceil(at)] - before) * (at % 1)) / MPS_PER_MPH;
}

/**
 * `draw(scene)` takes `{now_s, schedule, start_s, driven: [{time_s, mph}], excursions, mph, side}`.
 * `side` is 1 above the band and -1 below it, and `mph` is null if the speed is not known.
 */
export function tracePainter(canvas) {
  const pen = canvas.getContext("2d", { alpha: false });
  let [width, height, em, font] = [0, 0, 0, ""];
  let [now_s, top_mph] = [0, 0];
  let scaledFor;

  const x = (time_s) => ((time_s - now_s + BEHIND_S) / (BEHIND_S + AHEAD_S)) * width;
  const y = (mph) => (height - 1.6 * em) * (1 - (mph - LOWEST_MPH) / (top_mph - LOWEST_MPH));

  function resize() {
    width = canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
    height = canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
    em = Math.max(width / 64, 16 * devicePixelRatio);
    font = `600 ${em}px ${getComputedStyle(canvas).fontFamily}`;
  }

  function stroke(colour, ems) {
    pen.strokeStyle = colour;
    pen.lineWidth = ems * em;
    pen.stroke();
  }

  function label(text, left, bottom, colour = COLOURS.label, align = "left") {
    pen.fillStyle = colour;
    pen.textAlign = align;
    pen.fillText(text, left, bottom);
  }

  function drawGrid() {
    pen.fillStyle = COLOURS.ground;
    pen.fillRect(0, 0, width, height);
    pen.fillStyle = COLOURS.grid;
    for (let mph = 0; mph < top_mph; mph += 10) pen.fillRect(0, Math.round(y(mph)), width, 1);
    for (let s = -10; s < AHEAD_S; s += 5) pen.fillRect(Math.round(x(now_s + s)), 0, 1, y(LOWEST_MPH));
  }

  function drawAxes() {
    for (let mph = 0; mph < top_mph - 3; mph += 10) {
      label(mph ? String(mph) : "0 mph", em / 2, y(mph) - em / 4);
    }
    for (let s = -10; s < AHEAD_S; s += 10) {
      const text = s === 0 ? "now" : `${s > 0 ? "+" : "−"}${Math.abs(s)} s`;
      label(text, x(now_s + s), height - em / 2, COLOURS.label, "center");
    }
    pen.fillRect(x(now_s) - em / 20, 0, em / 10, y(LOWEST_MPH));
  }

  function follow(table_mps, start_s, from, to) {
    const step = from <= to ? 1 : -1;
    for (let s = from; s !== to + step; s += step) {
      pen.lineTo(x(start_s + s), y(table_mps[s] / MPS_PER_MPH));
    }
  }

  function drawSchedule({ speeds_mps, lower_mps, upper_mps }, start_s) {
    const end = speeds_mps.length - 1;
    const first = Math.max(Math.floor(now_s - start_s - BEHIND_S) - 1, 0);
    const last = Math.min(Math.ceil(now_s - start_s + AHEAD_S) + 1, end);
    if (first >= last) return;
    pen.beginPath();
    follow(upper_mps, start_s, first, last);
    follow(lower_mps, start_s, last, first);
    pen.closePath();
    pen.fillStyle = COLOURS.band;
    pen.fill();
    stroke(COLOURS.edge, 0.08);
    pen.beginPath();
    follow(speeds_mps, start_s, first, last);
    stroke(COLOURS.target, 0.16);
    if (first === 0) label("START", x(start_s) + em / 2, y(4) - em, COLOURS.target);
    if (last === end) label("END", x(start_s + end), y(4) - em, COLOURS.target, "center");
  }

  function drawExcursions(excursions) {
    for (const { start_s, duration_s, violation } of excursions) {
      if (start_s + duration_s < now_s - BEHIND_S) continue;
      const colour = violation ? COLOURS.violation : COLOURS.outside;
      const [left, right] = [x(start_s), Math.max(x(start_s + duration_s), x(start_s) + 2)];
      const text = `${violation ? "✕ violation" : "out"} ${duration_s.toFixed(1)} s`;
      label(text, right, 1.7 * em, colour, "right");
      pen.fillRect(left, 0, right - left, em / 2);
      pen.globalAlpha = 0.16;
      pen.fillRect(left, 0, right - left, y(LOWEST_MPH));
      pen.globalAlpha = 1;
    }
  }

  function drawDriven(driven) {
    let last_s = -Infinity;
    pen.beginPath();
    for (const { time_s, mph } of driven) {
      if (mph !== null && time_s - last_s > LONGEST_GAP_S) pen.moveTo(x(time_s), y(mph));
      else if (mph !== null) pen.lineTo(x(time_s), y(mph));
      last_s = mph === null ? -Infinity : time_s;
    }
    stroke(COLOURS.driven, 0.24);
  }

  /** A disc inside the band. Outside, an arrow that points the way back. */
  function drawCursor(mph, side) {
    const [left, top] = [x(now_s), Math.max(y(mph), em)];
    pen.beginPath();
    if (side === 0) pen.arc(left, top, em / 2, 0, 2 * Math.PI);
    else {
      pen.lineTo(left, top + side * 0.7 * em);
      pen.lineTo(left - em, top - side * 0.8 * em);
      pen.lineTo(left + em, top - side * 0.8 * em);
      pen.closePath();
    }
    pen.fillStyle = side === 0 ? COLOURS.driven : COLOURS.outside;
    pen.fill();
    stroke(COLOURS.ground, 0.1);
  }

  function draw(scene) {
    if (scene.schedule !== scaledFor) {
      // One scale for a whole phase, so that a slope always means the same pedal.
      scaledFor = scene.schedule;
      const fastest_mps = scaledFor?.upper_mps.reduce((a, b) => Math.max(a, b)) ?? 25;
      top_mph = fastest_mps / MPS_PER_MPH + HEADROOM_MPH;
    }
    now_s = scene.now_s;
    pen.font = font;
    pen.lineJoin = "round";
    drawGrid();
    if (scene.schedule) drawSchedule(scene.schedule, scene.start_s);
    drawExcursions(scene.excursions);
    drawAxes();
    drawDriven(scene.driven);
    if (scene.mph !== null) drawCursor(scene.mph, scene.side);
  }

  return { draw, resize };
}
