// Joins the daemon's news, the address and the parts of the page.

import { followAddress, linked } from "./address.js";
import { BooksPart } from "./books.js";
import { useToken } from "./data/api.js";
import { Poller } from "./data/poller.js";
import { byId } from "./dom.js";
import { SeriesPart } from "./series.js";
import { followTheme } from "./theme.js";
import { askForToken, showHealth, showOutage } from "./views/health.js";
import { showRejections, showStatus } from "./views/operations.js";

const UNAUTHORISED = 401;

const series = new SeriesPart();
const books = new BooksPart(series.roster);
const parts = [series, books];
const poller = new Poller(onNews, onFailure);

let lastContact = null;

function onNews({ status, table, rejections }) {
  const wasCutOff = ["disconnected", "locked"].includes(document.body.dataset.state);
  const isFirst = lastContact === null;
  lastContact = Date.now();
  document.querySelector("main").hidden = false;
  for (const part of parts) part.update(table, table.whole || wasCutOff);
  showHealth(status, table.starting, series.roster.census(lastContact));
  showStatus(status);
  if (rejections) showRejections(rejections);
  // A link to a series would otherwise open on the books.
  const isNewLink = isFirst && performance.getEntriesByType("navigation")[0]?.type === "navigate";
  if (isNewLink && table.books.length && linked("symbol") && !linked("book")) series.reveal();
}

function onFailure(error) {
  if (error.status === UNAUTHORISED) {
    askForToken();
    return false;
  }
  showOutage(error, lastContact);
  draw();
  return true;
}

function draw() {
  for (const part of parts) part.draw();
}

function unlock(token) {
  useToken(token);
  poller.poll();
}

byId("unstarted").remove();
byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  unlock(byId("token").value.trim());
  event.target.reset();
});
byId("book").addEventListener("click", ({ target }) => {
  if (target.closest("a.name")) series.reveal();
});
followTheme(draw);
followAddress(() => parts.forEach((part) => part.onAddress()), unlock);
poller.poll();
