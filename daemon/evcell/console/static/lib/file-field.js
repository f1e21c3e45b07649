// The control of a parameter that comes from a file, or else is one of a few names.

import { send } from "./api.js";
import { fill, h, setText } from "./dom.js";
import { value } from "./format.js";
import { Unreadable, read } from "./schema.js";

const asJson = (any) => (any == null ? "" : JSON.stringify(any));

/** Its text is the value's JSON, as that of a choice is. The list shows a file's in short. */
export function fileControl(spec, named) {
  const names = (spec.anyOf ?? []).flatMap((each) => each.enum ?? each.const ?? []);
  const list = h("select", { ...named, oninput: () => say([]) });
  const chooser = h("input", { type: "file", "aria-label": `${spec.label} file`, onchange: load });
  const options = h("input", {
    "aria-label": `${spec.label} file options`,
    placeholder: "--map … --read …",
    autocomplete: "off",
    hidden: true,
    onchange: load,
  });
  const notes = h("p", { class: "field-hint", role: "status" });
  const element = h("div", { class: "file-choice" }, list, chooser, options, notes);
  let problem = "";
  let turns = 0;

  function set(text) {
    const texts = new Set(["", ...names.map(asJson), text]);
    const option = (each) => h("option", { value: each }, each ? value(JSON.parse(each)) : "—");
    fill(list, [...texts].map(option));
    list.value = text;
  }

  /** Whatever is still being read is outdated by this. */
  function say(lines, refusal = "") {
    setText(notes, lines.join(". "));
    problem = refusal;
    return ++turns;
  }

  async function load(event) {
    event.stopPropagation(); // the form hears of it once the file is read
    const [file] = chooser.files;
    if (!file) return;
    if (event.target === chooser) options.value = ""; // they were for another file
    set("");
    const turn = say(["Reading…"], "The file is still being read.");
    const query = new URLSearchParams({ name: file.name, options: options.value });
    const answer = await send("POST", `/api/files/${spec.file}?${query}`, file).catch((e) => e);
    if (turn !== turns) return;
    if (answer instanceof Error) {
      say([], answer.message);
      options.hidden &&= !/--map|--read/.test(answer.message);
    } else {
      set(asJson(answer.value));
      say(answer.notes);
    }
    for (const type of ["input", "change"]) {
      element.dispatchEvent(new Event(type, { bubbles: true }));
    }
  }

  return {
    element,
    text: asJson,
    get: () => list.value,
    set,
    read(_, text) {
      if (problem) throw new Unreadable(problem);
      return read(spec, text);
    },
  };
}
