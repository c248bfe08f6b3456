// What the browser remembers. Some refuse to, and the page must work there too.

export function recall(store, name) {
  try {
    return window[store].getItem(`streamvol.${name}`);
  } catch {
    return null;
  }
}

export function remember(store, name, value) {
  try {
    window[store].setItem(`streamvol.${name}`, value);
  } catch {
    // It lasts until the page is left.
  }
}
