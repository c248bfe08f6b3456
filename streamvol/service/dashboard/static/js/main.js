// Joins the daemon's news, the address and the views.

import { linkTo, linkedSeries, takeToken } from "./address.js";
import { useToken } from "./data/api.js";
import { Poller } from "./data/poller.js";
import { Roster } from "./data/roster.js";
import { Track } from "./data/track.js";
import { byId, oncePerFrame } from "./dom.js";
import { followTheme } from "./theme.js";
import { DetailView } from "./views/detail.js";
import { askForToken, showHealth, showOutage } from "./views/health.js";
import { showRejections, showStatus } from "./views/operations.js";
import { TableView } from "./views/table.js";

const UNAUTHORISED = 401;
const KEY_REST = 120; // Milliseconds. A held arrow key must not load every series that it passes.

const roster = new Roster();
const table = new TableView(roster, choose);
const detail = new DetailView();
const poller = new Poller(onNews, onFailure);

let track = null;
let firstRow = null; // Shown while the address names no series.
let facts = {}; // What the last reply of `dashboard/table` said.
let lastContact = null;
let keyTimer = null;

const drawTrack = oncePerFrame(() => {
  if (!track) return;
  track.row.catchUp(track.results, facts.change_bars);
  table.redraw();
  detail.showHeading(track, Date.now());
  detail.showResults(track);
});

function onNews({ status, table: news, rejections }) {
  // What was followed before an outage or a restart may not carry on from where it was.
  const broken = news.whole || ["disconnected", "locked"].includes(document.body.dataset.state);
  lastContact = Date.now();
  facts = news;
  roster.update(news, lastContact);
  showHealth(status, news.starting, roster.census(lastContact));
  showStatus(status);
  if (rejections) showRejections(rejections);
  table.update(news);
  if (broken) dropTrack();
  if (!keyTimer) follow();
  track?.row.catchUp(track.results, facts.change_bars);
  track?.keepUp();
}

function onFailure(error) {
  if (error.status === UNAUTHORISED) {
    askForToken();
    return false;
  }
  showOutage(error, lastContact);
  table.redraw();
  return true;
}

function choose(row, byArrowKey) {
  table.mark(row);
  clearTimeout(keyTimer);
  const open = () => {
    keyTimer = null;
    const replace = byArrowKey || location.hash === linkTo(row);
    history[replace ? "replaceState" : "pushState"](null, "", linkTo(row));
    follow();
  };
  if (byArrowKey) {
    keyTimer = setTimeout(open, KEY_REST);
    return;
  }
  open();
  // Where the charts are below the table, they are brought into view.
  const below = byId("detail").offsetTop > byId("series").offsetTop;
  if (below) byId("detail").scrollIntoView({ behavior: "smooth" });
}

/** Show the series that the address names. */
function follow() {
  const linked = linkedSeries();
  firstRow = (firstRow && roster.find(firstRow)) ?? roster.all[0];
  const row = linked ? roster.find(linked) : firstRow;
  const span = Number(byId("span").querySelector(":checked").value);
  table.mark(row);
  if (track?.row !== row || track?.span !== span) dropTrack();
  if (row) {
    track ??= new Track(row, span, facts.truth, drawTrack);
    detail.showHeading(track, Date.now());
  } else if (linked) {
    const name = [linked.symbol, linked.interval].filter(Boolean).join(" ");
    detail.showBlank("No such series yet", `${name} will appear here with its first bar.`);
  } else {
    const text = "A series appears with its first bar. Send one to a source, like this:";
    detail.showBlank("Waiting for the first bar", text, true);
  }
}

function dropTrack() {
  track?.close();
  track = null;
}

function unlock(token) {
  if (token) useToken(token);
  poller.poll();
}

byId("unstarted").remove();
byId("span").addEventListener("change", follow);
byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  unlock(byId("token").value.trim());
  event.target.reset();
});
addEventListener("hashchange", () => {
  unlock(takeToken());
  follow();
});
followTheme(drawTrack);
unlock(takeToken());
