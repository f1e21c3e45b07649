// Building elements. A string is always text, and never markup.

const PROPERTIES = new Set(["value", "checked", "selected"]);

/** `onclick` and the like take functions. An attribute that is false or null is left out. */
export function h(tag, attrs, ...children) {
  return build(document.createElement(tag), attrs, children);
}

export function svg(tag, attrs, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attrs, children);
}

/** Replace the children, which may be nested in arrays, null or false. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(isPresent));
  return element;
}

/** Text that is unchanged is left alone, so that it stays selected and is not announced again. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Give a function that refills `element` with `render(data)`, but only when the data differ. */
export function view(element, render) {
  let shown;
  return (data) => {
    const key = JSON.stringify(data ?? null);
    if (key !== shown) fill(element, render(data));
    shown = key;
  };
}

function build(element, attrs, children) {
  fill(element, children); // first, since a select's value needs its options
  for (const [name, value] of Object.entries(attrs ?? {})) {
    if (name.startsWith("aria-") && value === false) element.setAttribute(name, "false");
    else if (!isPresent(value)) continue;
    else if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (PROPERTIES.has(name)) element[name] = value;
    else element.setAttribute(name, value === true && !name.startsWith("aria-") ? "" : value);
  }
  return element;
}

function isPresent(value) {
  return value !== null && value !== undefined && value !== false;
}
