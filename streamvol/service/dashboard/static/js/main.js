// Joins the daemon's news, the address and the parts of the page.

import { followAddress } from "./address.js";
import { useToken } from "./data/api.js";
import { Poller } from "./data/poller.js";
import { byId } from "./dom.js";
import { SeriesPart } from "./series.js";
import { followTheme } from "./theme.js";
import { askForToken, showHealth, showOutage } from "./views/health.js";
import { showRejections, showStatus } from "./views/operations.js";

const UNAUTHORISED = 401;

const series = new SeriesPart();
const poller = new Poller(onNews, onFailure);

let lastContact = null;

function onNews({ status, table, rejections }) {
  const wasCutOff = ["disconnected", "locked"].includes(document.body.dataset.state);
  lastContact = Date.now();
  document.querySelector("main").hidden = false;
  series.update(table, table.whole || wasCutOff);
  showHealth(status, table.starting, series.roster.census(lastContact));
  showStatus(status);
  if (rejections) showRejections(rejections);
}

function onFailure(error) {
  if (error.status === UNAUTHORISED) {
    askForToken();
    return false;
  }
  showOutage(error, lastContact);
  series.draw();
  return true;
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
followTheme(() => series.draw());
followAddress(() => series.onAddress(), unlock);
poller.poll();
