// Two runs side by side, with their plots laid over each other.

import { get } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { UNKNOWN, dateTime, duration, number, value } from "../lib/format.js";
import { runPlots, signalsOf } from "./run-plots.js";
import { backToHistory, card, comparePath, facts, failure, marks, runPath, table } from "./runs-parts.js";

const SECTIONS = { params: "Parameters", checks: "Checks", results: "Results" };
const LETTERS = ["A", "B"];

export async function mount(root, a, b) {
  let comparison;
  try {
    comparison = await get(`/api/compare?${new URLSearchParams({ a, b })}`);
  } catch (error) {
    fill(root, backToHistory(), card("No runs to compare", failure(error)));
    return () => {};
  }
  const tables = h("div", { class: "stack differences" });
  const samples = h("div", { class: "stack" }, h("p", { class: "muted" }, "Loading…"));
  const only = h("input", { type: "checkbox", checked: true, onchange: showTables });
  let plots = null;

  function showTables() {
    const sections = Object.entries(SECTIONS);
    fill(tables, sections.map(([key, title]) => section(title, comparison[key], only.checked)));
  }

  showTables();
  fill(
    root,
    backToHistory(),
    h(
      "div",
      { class: "row" },
      h("h1", { class: "grow" }, "Comparison"),
      h("label", { class: "row" }, only, "Only what differs"),
      h("a", { class: "button", href: `#${comparePath(b, a)}` }, "Swap A and B"),
    ),
    h("div", { class: "run-pair" }, comparison.runs.map(summary)),
    h("div", { class: "run-columns" }, tables, card("Samples", samples)),
  );
  Promise.all(comparison.runs.map(detailsOf))
    .then((runs) => root.isConnected && (plots = overlay(samples, runs)))
    .catch((error) => fill(samples, failure(error)));
  return () => plots && plots.destroy();
}

function summary(run, i) {
  const name = [run.sequence, run.vehicle_id].filter(Boolean).join(" · ");
  const link = h("a", { href: `#${runPath(run.run_id)}` }, name);
  return h(
    "section",
    { class: "card stack" },
    h("div", { class: "row" }, h("b", { class: "run-letter" }, LETTERS[i]), h("h2", {}, link), marks(run)),
    facts([
      ["Started", dateTime(run.started_utc)],
      ["Duration", duration(run.duration_s)],
      ["Operator", run.operator],
    ]),
  );
}

function section(title, rows, onlyDifferent) {
  const different = rows.filter((row) => !row.same);
  const shown = onlyDifferent ? different : rows;
  const side = (key) => (row) => {
    const passed = row[`${key}_passed`] ?? null;
    const verdict = h("small", { class: passed ? "muted" : "error" }, passed ? "✓ pass" : "✕ FAIL");
    return [value(row[key], row.unit) || UNKNOWN, passed !== null && verdict];
  };
  const columns = [
    { title: "Name", cell: (row) => h("code", {}, row.key) },
    { title: "A", number: true, cell: side("a") },
    { title: "B", number: true, cell: side("b") },
    { title: "B − A", number: true, cell: difference },
  ];
  return card(
    `${title}: ${different.length} of ${rows.length} differ`,
    shown.length > 0 && table(columns, shown, (row) => row.same && "muted"),
  );
}

function difference({ a, difference: by, same, unit }) {
  if (same) return "same";
  if (!by) return "differs";
  const sign = by > 0 ? "+" : "";
  // Two percentages differ by points, and a share of a temperature means nothing.
  if (unit === "%") return sign + value(by, "points");
  const share = a !== 0 && unit !== "°C" && `${sign}${number((100 * by) / Math.abs(a), 1)} %`;
  return [sign + value(by, unit), share && h("small", { class: "muted" }, share)];
}

async function detailsOf({ run_id }) {
  const path = `/api${runPath(run_id)}`;
  const [{ layout }, events] = await Promise.all([get(path), get(`${path}/events`)]);
  const steps = events.filter((event) => event.kind === "state");
  return { id: run_id, plots: layout.plots, steps };
}

/** One plot for each signal that both runs have. A step that both have can be the zero of time. */
function overlay(element, runs) {
  const wanted = new Set(signalsOf(runs[1].plots));
  const specs = runs[0].plots.flatMap((plot) => {
    const shared = plot.signals.filter(({ name }) => wanted.delete(name));
    return shared.map((each) => ({ ...plot, signals: [each] }));
  });
  if (!specs.length) {
    fill(element, h("p", { class: "muted" }, "These runs plot no signal in common."));
    return null;
  }
  const signals = signalsOf(specs);
  const sources = runs.map(({ id }, i) => ({ id, label: `${LETTERS[i]}: `, signals, zero_s: 0 }));
  const plots = runPlots(specs, sources);
  const firstOf = (run, name) => run.steps.find((step) => step.state === name);
  const options = runs[0].steps
    .filter((step) => step === firstOf(runs[0], step.state) && firstOf(runs[1], step.state))
    .map((step) => h("option", { value: step.state }, step.title));

  function align({ target }) {
    runs.forEach((run, i) => (sources[i].zero_s = firstOf(run, target.value)?.time_s ?? 0));
    plots.reload();
  }

  const steps = h("select", { onchange: align }, h("option", { value: "" }, "The start"), options);
  fill(element, h("label", { class: "row" }, "Line up at", steps), plots.element);
  return plots;
}
