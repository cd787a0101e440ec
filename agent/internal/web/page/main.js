// Keeping the page up to date. One loop asks what is quick to answer, and so notices
// when the agent has gone. The other asks what takes a walk of the tables.

import {ask, poll} from './agent.js';
import {$, patch} from './dom.js';
import {showPaths} from './graph.js';
import {clock, setPlanes} from './parts.js';
import {showEvents, showNeighbors, showPlanes, showProblems} from './status.js';
import {searchFor, updateTable} from './tables.js';
import {traceSet, updateTrace} from './trace.js';

const patience = 5000, eventsShown = 100;
let health, neighbors, planes, paths, events = [], lastAnswer;
const errors = {};

function showWhole() {
  if (!health || !planes) return;
  showProblems(health, planes, neighbors);
  showPaths(paths, planes.planes.map(p => p.name), neighbors.neighbors);
}

// updateEvents asks again for the last event that it has. If that is not what comes,
// the agent has restarted or the page has fallen behind.
async function updateEvents(signal) {
  const last = events.at(-1);
  let fresh = (await ask('events', {since: last ? last.seq - 1 : 0}, signal)).events;
  if (last && fresh[0]?.time !== last.time) [events, fresh] = [[], (await ask('events', {}, signal)).events];
  events = [...events.slice(0, -1), ...fresh].slice(-eventsShown);
  showEvents(events);
}

async function glance() {
  const signal = AbortSignal.timeout(patience);
  let history;
  [health, neighbors, history] = await Promise.all(['healthz', 'neighbors', 'neighbors/history'].map(route => ask(route, {}, signal)));
  lastAnswer = Date.now();
  document.title = `${health.router} · Magnalium`;
  patch($('#router'), health.router);
  showNeighbors(neighbors, history);
  showWhole();
  await updateEvents(signal);
}

async function walk() {
  [planes, paths] = await Promise.all([ask('planes'), ask('paths')]);
  setPlanes(planes.planes.map(p => p.name));
  showPlanes(planes);
  showWhole();
  await Promise.all([updateTrace(), updateTable()]);
}

function showLiveness() {
  const [tone, text] = errors.glance ? ['bad', 'Unreachable'] : errors.walk ? ['warn', `The tables are stale: ${errors.walk.message}`] : ['good', 'Live'];
  $('#live').className = tone;
  patch($('#live'), text);
  $('#unreachable').hidden = !errors.glance;
  patch($('#unreachable'), `The agent is unreachable. ${lastAnswer ? `This is how things stood at ${clock(lastAnswer)}. ` : ''}The page keeps trying.`);
}

document.addEventListener('click', ({target}) => {
  const {trace, table, search} = target.closest('[data-trace], [data-search]')?.dataset ?? {};
  if (trace) traceSet(trace);
  if (search) searchFor(table, search);
});

document.addEventListener('keydown', e => {
  if (e.key !== '/' || e.target.matches('input')) return;
  e.preventDefault();
  $('#search').elements.q.focus();
});

for (const [name, update] of Object.entries({glance, walk})) {
  poll(update, error => {
    errors[name] = error;
    showLiveness();
  });
}
