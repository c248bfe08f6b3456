// The state of each source and sink, and what has been rejected.

import { byId, chip, element, setChildren, setText } from "../dom.js";
import { count, fixed } from "../format.js";
import { plain } from "../terms.js";
import { SECOND, duration, moment } from "../times.js";

const TONES = { up: "good", connecting: "info", silent: "warn" };
const MOST_REJECTIONS = 200;
const MOST_SILENT = 20;

const span = (kind, ...children) => element("span", { class: kind }, ...children);

function activity(link) {
  const age = link.last_message_age_seconds;
  const heard = age === null ? "no message yet" : `last message ${duration(age * SECOND)} ago`;
  const facts =
    "backlog" in link ? ["Sink", `${count(link.backlog, "result")} waiting`] : ["Source", heard];
  if (link.connections > 1) facts.push(`reconnected ${count(link.connections - 1, "time")}`);
  return facts.join(" · ");
}

function linkEntry(link) {
  return element(
    "li",
    { "data-tone": TONES[link.state] ?? "bad" },
    span("name", link.name),
    span("state", span("light"), link.state),
    span("wide", link.detail),
    ...link.warnings.map((text) => span("wide", chip("warning", "warn"), " ", text)),
    element("small", { class: "wide" }, activity(link)),
  );
}

function silentEntry({ symbol, interval, source, last_heard_age_seconds: age }) {
  const heard = age === null ? "no bar since the start" : `no bar for ${duration(age * SECOND)}`;
  return element(
    "li",
    { "data-tone": "warn" },
    span("name", `${symbol} ${interval}`),
    span("state", span("light"), "silent"),
    element("small", { class: "wide" }, [source, heard].filter(Boolean).join(" · ")),
  );
}

function rejectionEntry({ time, source, reason, detail, excerpt }) {
  return element(
    "li",
    {},
    span("", chip(plain(reason), "warn"), element("small", {}, source)),
    element("small", {}, `${moment(Date.parse(time))} UTC`),
    span("wide", detail),
    element("code", { class: "wide muted" }, excerpt),
  );
}

export function showStatus({ version, bars, sources, sinks, rejected, silent }) {
  setText(byId("version"), version);
  setText(byId("throughput"), `${count(bars, "live bar")} since the start`);
  const none = element("li", { class: "muted" }, "None. The daemon was given only history.");
  const links = [...sources, ...sinks].map(linkEntry);
  links.push(...silent.slice(0, MOST_SILENT).map(silentEntry));
  setChildren(byId("links"), links.length ? links : [none]);

  const reasons = Object.entries(rejected).sort(([, a], [, b]) => b - a);
  const total = reasons.reduce((sum, [, number]) => sum + number, 0);
  setText(byId("rejected-total"), total ? `${fixed(total)} since the start` : "");
  setChildren(
    byId("reasons"),
    reasons.map(([reason, n]) => chip(`${plain(reason)} × ${fixed(n)}`, "")),
  );
  byId("reasons").hidden = !total;
}

export function showRejections(rejections) {
  setChildren(byId("rejected"), rejections.slice(0, MOST_REJECTIONS).map(rejectionEntry));
  byId("rejected").hidden = !rejections.length;
  byId("none-rejected").hidden = rejections.length > 0;
}
