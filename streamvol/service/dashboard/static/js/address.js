// What the page's address says: what is chosen, how the table is arranged, and perhaps a token.

const REST = 150; // Milliseconds. Browsers refuse a page that changes its address too often.

let fields = {};
let timer = null;
let onChange = () => {};

function read() {
  const hash = location.hash.slice(1);
  const given = new URLSearchParams(hash.includes("=") ? hash : `symbol=${hash}`);
  fields = Object.fromEntries(given.entries().filter(([, value]) => value));
}

const merged = (changes) =>
  Object.fromEntries(Object.entries({ ...fields, ...changes }).filter(([, value]) => value));

/** The value of a field of the address, if it has one. */
export const linked = (name) => fields[name];

/** The address with these fields changed. One with no value is left out. */
export const linkTo = (changes) => `#${new URLSearchParams(merged(changes))}`;

/** Change fields of the address. It can be a step in the tab's history, or wait for more changes. */
export function go(changes, { isStep = false, mayRepeat = false } = {}) {
  const link = linkTo(changes);
  const write = () =>
    history[isStep && link !== location.hash ? "pushState" : "replaceState"](null, "", link);
  fields = merged(changes);
  clearTimeout(timer);
  if (mayRepeat) timer = setTimeout(write, REST);
  else write();
  onChange();
}

/** Call `listener` whenever the address changes, and `onToken` when it brings a token. */
export function followAddress(listener, onToken) {
  const take = () => {
    clearTimeout(timer);
    const token = takeToken();
    read();
    if (token) onToken(token);
    listener();
  };
  onChange = listener;
  addEventListener("hashchange", take);
  take();
}

/** Take a token out of the address, so that no bookmark or copied link holds it. */
function takeToken() {
  const address = new URL(location);
  let token = null;
  for (const part of ["search", "hash"]) {
    // A plus sign in a token is itself, and no space.
    const given = address[part].slice(1).split("&");
    const found = given.find((field) => field.startsWith("token="));
    if (!found) continue;
    token = new URLSearchParams(found.replaceAll("+", "%2B")).get("token");
    address[part] = given.filter((field) => !field.startsWith("token=")).join("&");
  }
  if (token !== null) history.replaceState(null, "", address);
  return token;
}
