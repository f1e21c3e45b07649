// The open prompt. Its buttons belong to its id, and the daemon takes one answer for each id.

import { command, get } from "../lib/api.js";
import { fill, h, setText } from "../lib/dom.js";
import { feed } from "../lib/feed.js";
import { fieldsFor } from "../lib/fields.js";
import * as format from "../lib/format.js";
import { commandButtons, notice, onChange } from "./parts.js";

const RETRY_MS = 2000;

// Apart from the prompt, which is gone by the time that an answer turns out to be too late.
const tooLate = h("div");

export function prompt() {
  const element = h("fieldset");
  let shownId = null;
  onChange(() => {
    const open = feed.state?.prompt ?? null;
    // What was typed outlives a lost connection, but cannot be sent during it.
    element.disabled = !feed.connected;
    if ((open?.id ?? null) === shownId) return;
    shownId = open?.id ?? null;
    fill(element, open && render(open, feed.state.sequence));
  });
  return h("div", { id: "prompt" }, element, tooLate);
}

function render({ id, kind, text, choices, details, editable, required }, sequence) {
  const error = h("p", { class: "error", role: "alert" });
  const slot = h("div");
  let fields = null;

  async function loadFields() {
    try {
      const { params } = (await get("/api/sequences")).find(({ name }) => name === sequence);
      fields = fieldsFor(narrowed(params, editable, required ?? []), details);
      fill(slot, fields.element);
    } catch (failure) {
      fill(slot, h("p", { class: "error" }, `The fields could not be loaded: ${failure.message}`));
      setTimeout(() => slot.isConnected && loadFields(), RETRY_MS);
    }
  }

  const answerWith = (answer) => async () => {
    fill(tooLate);
    const params = answer === choices[0] && fields ? fields.changes() : {};
    if (params === null) return false;
    const reply = await command("answer", { prompt_id: id, answer, params });
    if (reply.ok) return true;
    const { code, message, fields: wrong } = reply.error;
    if (code === "stale-prompt") {
      const text = `Your answer “${format.words(answer)}” came too late, and was not used.`;
      const dismiss = h("button", { onclick: () => fill(tooLate) }, "Dismiss");
      fill(tooLate, notice("warn", "Not answered", text, dismiss));
      return true;
    }
    setText(error, wrong && fields ? fields.showErrors(wrong).join(" ") : message);
    return false;
  };

  if (editable.length) loadFields();
  const facts = Object.entries(details).filter(([key, each]) =>
    each !== null && !editable.includes(key)
  );
  const body = [h("p", { class: "cause" }, text), facts.length > 0 && table(facts), slot, error];
  const buttons = choices.map((each, i) => [format.words(each), answerWith(each), i === 0]);
  const group = commandButtons(buttons);
  // A reading is typed and entered. Where there is more to edit, Enter would cut that short.
  slot.onkeydown = ({ key, repeat, target }) => {
    const sole = editable.length === 1 && required?.length === 1 && target.matches("input");
    if (sole && key === "Enter" && !repeat) group.querySelector("button").click();
  };
  return notice("ask", format.words(kind), body, group);
}

/** The schema of these keys alone. One that the answer must give starts blank. */
function narrowed(schema, keys, required) {
  const property = (key) => {
    const { default: _, ...withoutDefault } = schema.properties[key];
    return [key, required.includes(key) ? withoutDefault : schema.properties[key]];
  };
  return { ...schema, properties: Object.fromEntries(keys.map(property)), required };
}

function table(facts) {
  const entry = ([key, value]) => {
    const { title, unit } = format.splitUnit(key);
    return h("div", { title: key }, h("dt", {}, title), h("dd", {}, format.value(value, unit)));
  };
  return h("dl", { class: "details" }, facts.map(entry));
}
