// The state of the whole: a word in the masthead, and a banner for each thing that is wrong.

import { Refused, hasToken } from "../data/api.js";
import { byId, element, setChildren, setText } from "../dom.js";
import { firstFew, fixed, sentence } from "../format.js";
import { moment } from "../times.js";

const MOST_NAMED = 3;

const STATES = {
  live: ["Live", "good"],
  empty: ["Waiting", "info"],
  stale: ["Stale", "warn"],
  starting: ["Starting", "info"],
  unready: ["Not ready", "warn"],
  disconnected: ["Disconnected", "bad"],
  locked: ["Locked", ""],
};

const WARNINGS = {
  calendar: ["A calendar needs an update.", "warn"],
  reload: ["The old settings are still in force.", "warn"],
  restart: ["The daemon needs a restart.", "warn"],
  near_zero: ["A series may need absolute changes.", "warn"],
  damage: ["Stored files are damaged.", "bad"],
};

function banner(kind, tone, headline, text) {
  const attributes = { class: "banner", "data-kind": kind, "data-tone": tone };
  return element("p", attributes, element("strong", {}, headline), ` ${text}`);
}

/** A state with a headline has a banner, before any others. */
function show(state, [headline, text] = [], others = []) {
  const [word, tone] = STATES[state];
  document.body.dataset.state = state;
  byId("state").dataset.tone = tone;
  setText(byId("state"), word);
  setChildren(byId("banner"), [
    ...(headline ? [banner(state, tone, headline, text)] : []),
    ...others,
  ]);
  byId("unlock").hidden = state !== "locked";
}

function sentences(texts) {
  const more = texts.length - MOST_NAMED;
  const listed = [...texts.slice(0, MOST_NAMED), ...(more > 0 ? [`and ${more} more`] : [])];
  return listed.map(sentence).join(" ");
}

function warnings({ silent, silent_series: number, warnings_by_kind: byKind }) {
  const banners = Object.entries(byKind).map(([kind, texts]) => {
    const [headline, tone] = WARNINGS[kind] ?? ["The daemon has a warning.", "warn"];
    return banner(kind, tone, headline, sentences(texts));
  });
  if (!number) return banners;
  const names = silent.map(({ symbol, interval }) => `${symbol} ${interval}`);
  const headline = number > 1 ? `${fixed(number)} series are silent.` : "A series is silent.";
  const text = `Bars are overdue for ${firstFew(names, MOST_NAMED, number)}.`;
  return [banner("silent", "warn", headline, text), ...banners];
}

export function showHealth(status, starting, { total, stale }) {
  const [problems, others] = [sentences(status.problems), warnings(status)];
  const shutOrStopped = "The market may be shut, or the feed may have stopped.";
  if (starting) show("starting", ["The daemon is starting.", problems], others);
  else if (problems) show("unready", ["The daemon is not ready.", problems], others);
  else if (total && stale === total)
    show("stale", ["Every series is stale.", shutOrStopped], others);
  else show(total ? "live" : "empty", [], others);
}

export function showOutage(error, lastContact) {
  const cause = error instanceof Refused ? `The answer was HTTP ${error.status}. ` : "";
  const asOf = lastContact ? `The figures below are from ${moment(lastContact)} UTC. ` : "";
  show("disconnected", [
    "Cannot reach the daemon.",
    `${cause}${asOf}This page reconnects by itself.`,
  ]);
}

export function askForToken() {
  show("locked");
  document.querySelector("main").hidden = true;
  setText(byId("refusal"), hasToken() ? "The daemon refused that token." : "");
  byId("token").focus();
}
