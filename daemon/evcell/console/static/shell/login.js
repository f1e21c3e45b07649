// The login. It is a strip under the bar and no dialog, so that Abort stays within reach.

import { loadSession, request, session } from "../lib/api.js";
import { fill, h, setText } from "../lib/dom.js";
import { E_STOP, notice } from "./parts.js";

const element = h("div", { id: "login" });
const error = h("p", { class: "error", role: "alert" });
let waiting = []; // {purpose, resolve} of each command that is held for the login
let linkToken = null;
let form = null;

export function login() {
  session.askForLogin = (purpose) =>
    new Promise((resolve) => {
      waiting.push({ purpose, resolve });
      show();
    });
  session.on(update);
  addEventListener("hashchange", () => takeToken() && update());
  takeToken();
  return element;
}

/** The token leaves the address at once, so that no bookmark or photograph keeps it. */
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return false;
  [linkToken, form] = [token, null];
  history.replaceState(null, "", "#/live");
  return true;
}

function update() {
  if (session.may_command) close(true);
  else if (!form && (linkToken || !session.may_view)) show();
}

function close(loggedIn) {
  for (const { resolve } of waiting) resolve(loggedIn);
  [waiting, form] = [[], null];
  if (loggedIn) linkToken = null;
  fill(element);
  fill(error);
}

function show() {
  const aborting = waiting.some(({ purpose }) => purpose === "abort");
  const name = form?.elements.operator.value ?? "";
  const cancel = h("button", { type: "button", onclick: () => close(false) }, "Cancel");
  form = h(
    "form",
    { class: "row", onsubmit: submit },
    input("Your name", { name: "operator", value: name, autocomplete: "username", maxlength: 64 }),
    !linkToken && input(secretLabel(), { name: "secret", type: "password" }),
    h("button", { class: "primary" }, aborting ? "Log in and abort" : "Log in"),
    (session.may_view || aborting) && cancel,
  );
  const why = aborting
    ? `The abort has not been sent. It goes as you log in. ${E_STOP}`
    : "Commands, Abort among them, need a login. Your name goes into the record.";
  fill(element, notice(aborting ? "danger" : "ask", "Log in", [h("p", {}, why), form, error]));
  element.scrollIntoView({ block: "nearest" });
  form.elements[name && !linkToken ? "secret" : "operator"].focus();
}

function input(label, attrs) {
  return h("label", { class: "row" }, label, h("input", { required: true, ...attrs }));
}

function secretLabel() {
  const { logins } = session;
  if (!logins.includes("password")) return "Token";
  return logins.includes("token") ? "Password or token" : "Password";
}

async function submit(event) {
  event.preventDefault();
  const { operator, secret } = Object.fromEntries(new FormData(event.target));
  const kinds = linkToken
    ? ["token"]
    : ["password", "token"].filter((k) => session.logins.includes(k));
  let failure = null; // the first, which is about the password if there are passwords
  for (const kind of kinds) {
    try {
      await request("POST", "/api/login", {
        operator: operator.trim(),
        [kind]: linkToken ?? secret,
      });
      await loadSession();
      return;
    } catch (refusal) {
      failure ??= refusal;
      if (refusal.status !== 401) break;
    }
  }
  if (linkToken && failure.status === 401) {
    linkToken = null; // the link is an old one: offer the field instead
    show();
  }
  setText(error, failure.message);
}
