// Light, dark, or whichever the system prefers.

import { byId, element } from "./dom.js";
import { recall, remember } from "./storage.js";

const resolved = new Map();

/** A colour of the style sheet, in a form that a canvas takes. */
export function colour(name) {
  if (!resolved.has(name)) {
    const probe = document.body.appendChild(element("span", { hidden: "" }));
    probe.style.color = `var(--${name})`;
    resolved.set(name, getComputedStyle(probe).color);
    probe.remove();
  }
  return resolved.get(name);
}

export function followTheme(onChange) {
  const menu = byId("theme");
  const apply = () => {
    document.documentElement.dataset.theme = menu.value;
    resolved.clear();
    onChange();
  };
  menu.value = recall("localStorage", "theme") ?? "";
  menu.addEventListener("change", () => {
    remember("localStorage", "theme", menu.value);
    apply();
  });
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", apply);
  apply();
}
