// What the page's address says: the chosen series, and perhaps a token.

export const linkTo = ({ symbol, interval }) => `#${new URLSearchParams({ symbol, interval })}`;

/** The series that the address names, if any. It may leave the interval out. */
export function linkedSeries() {
  const fields = new URLSearchParams(location.hash.slice(1));
  return fields.get("symbol") && { symbol: fields.get("symbol"), interval: fields.get("interval") };
}

/** Take a token out of the address, so that no bookmark or copied link holds it. */
export function takeToken() {
  const address = new URL(location);
  let token = null;
  for (const part of ["search", "hash"]) {
    // A plus sign in a token is itself, and no space.
    const fields = address[part].slice(1).split("&");
    const found = fields.find((field) => field.startsWith("token="));
    if (!found) continue;
    token = new URLSearchParams(found.replaceAll("+", "%2B")).get("token");
    address[part] = fields.filter((field) => !field.startsWith("token=")).join("&");
  }
  if (token !== null) history.replaceState(null, "", address);
  return token;
}
