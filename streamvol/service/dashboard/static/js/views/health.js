// The state of the whole: a word in the masthead, and a banner when something is wrong.

import { Refused, hasToken } from "../data/api.js";
import { byId, setText } from "../dom.js";
import { moment } from "../format.js";

const MOST_PROBLEMS = 3;

const STATES = {
  live: ["Live", "good"],
  empty: ["Waiting", "info"],
  stale: ["Stale", "warn"],
  starting: ["Starting", "info"],
  unready: ["Not ready", "warn"],
  disconnected: ["Disconnected", "bad"],
  locked: ["Locked", ""],
};

function show(state, headline = "", text = "") {
  const [word, tone] = STATES[state];
  const [pill, banner] = [byId("state"), byId("banner")];
  document.body.dataset.state = state;
  pill.dataset.tone = tone;
  banner.dataset.tone = ["live", "empty"].includes(state) ? "warn" : tone;
  setText(pill, word);
  banner.hidden = !headline;
  setText(banner.firstElementChild, headline);
  setText(banner.lastElementChild, text);
  byId("unlock").hidden = state !== "locked";
  if (state !== "disconnected") document.querySelector("main").hidden = state === "locked";
}

const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

/** The headline and the text of what is amiss in a daemon that is ready, if anything is. */
function notice({ silent, silent_series: number, warnings }) {
  const names = silent.slice(0, MOST_PROBLEMS).map((each) => `${each.symbol} ${each.interval}`);
  const more = number > names.length ? ` and ${number - names.length} more` : "";
  const texts = warnings.map(sentence);
  if (!number) return texts.length ? ["A calendar needs an update.", texts.join(" ")] : [];
  return [
    number > 1 ? `${number} series are silent.` : "A series is silent.",
    [`Bars are overdue for ${names.join(", ")}${more}.`, ...texts].join(" "),
  ];
}

export function showHealth(status, starting, { total, stale }) {
  const { problems } = status;
  const more = problems.length - MOST_PROBLEMS;
  const listed = [...problems.slice(0, MOST_PROBLEMS), ...(more > 0 ? [`and ${more} more`] : [])];
  const reasons = listed.map(sentence).join(" ");
  if (starting) show("starting", "The daemon is starting.", reasons);
  else if (problems.length) show("unready", "The daemon is not ready.", reasons);
  else if (!total) show("empty", ...notice(status));
  else if (stale < total) show("live", ...notice(status));
  else
    show(
      "stale",
      "Every series is stale.",
      "The market may be shut, or the feed may have stopped.",
    );
}

export function showOutage(error, lastContact) {
  const cause = error instanceof Refused ? `The answer was HTTP ${error.status}. ` : "";
  const asOf = lastContact ? `The figures below are from ${moment(lastContact)} UTC. ` : "";
  show(
    "disconnected",
    "Cannot reach the daemon.",
    `${cause}${asOf}This page reconnects by itself.`,
  );
}

export function askForToken() {
  show("locked");
  setText(byId("refusal"), hasToken() ? "The daemon refused that token." : "");
  byId("token").focus();
}
