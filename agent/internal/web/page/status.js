// What is wrong, the planes, the neighbours and the events.

import {$, html, patch, svg} from './dom.js';
import {cell, clock, count, emptyRow, number, planeName, searchLink, tag, toneOf} from './parts.js';

const worrying = {
  drop: ['problem', 'dropped, with no path on offer'],
  grace: ['warning', 'on a route that is no longer verified, until the grace time ends'],
  repair: ['warning', 'on repair, since no plane delivers'],
  proposed: ['warning', 'delivered only by combining planes'],
};

// showProblems adds to the agent's own list what the tables and the neighbours show.
export function showProblems(health, planes, {neighbors, moving}) {
  const found = [
    ...health.problems.map(text => ['problem', text]),
    ...Object.entries(worrying).filter(([step]) => planes.steps[step]).map(([step, [level, text]]) => (
      [level, searchLink('assignments', step, count(planes.steps[step], 'packet set')), ` ${text}`])),
    ...neighbors.filter(n => n.state === 'lost').map(n => ['warning', `Neighbour ${n.name} on ${n.interface} was lost at ${clock(n.since)}`]),
    ...neighbors.filter(n => n.state === 'up' && n.weak).map(n => ['warning', `The link to ${n.name} on ${n.interface} is weak`]),
    ...planes.planes.filter(p => p.wrong).map(p => ['warning', `Plane ${p.name} is wrong for `, searchLink('lec', `${p.name} wrong`, count(p.wrong, 'packet set')), ': ',
      Object.entries(p.verdicts).filter(([verdict]) => verdict !== 'ok').map(([verdict, n]) => `${number(n)} ${verdict}`).join(', ')]),
  ];
  if (planes.weak) found.push(['warning', searchLink('assignments', 'weak', count(planes.weak, 'packet set')), ' on a weak path, with no sounder one on offer']);
  if (moving) found.push(['warning', 'This router is moving: its links churn, so others avoid passing through it']);
  if (!neighbors.length) found.push(['warning', 'No neighbour is heard']);
  if (!found.length) found.push(['ok', `Nothing is wrong. ${count(neighbors.length, 'neighbour')} up, and no plane is wrong for any packet set.`]);
  $('#problems').className = `card ${toneOf(found[0][0])}`;
  patch($('#problems'), html('ul', {}, found.map(([level, ...text]) => html('li', {}, tag(level), html('span', {}, text)))));
}

const figure = (...children) => html('td', {class: 'number'}, children);

const limitsText = l => [`limits: ${l.by}`, l.cpu_cores && count(+l.cpu_cores.toFixed(2), 'core'), l.memory_bytes && `${Math.floor(l.memory_bytes / 2 ** 20)} MiB`, l.why]
  .filter(Boolean).join(', ');

export function showPlanes({planes}) {
  const linked = (n, table, words) => figure(n ? searchLink(table, words, number(n)) : '0');
  patch($('#planes tbody'), planes.length === 0 && emptyRow('No plane is configured.'), planes.map(p => html('tr', {},
    cell(planeName(p.name), html('small', {}, p.source), p.limits && html('small', {}, limitsText(p.limits))),
    cell(tag(p.process?.pid === 0 ? 'stopped' : p.ready ? 'ready' : 'waiting'), p.spare && [' ', tag('spare')],
      p.process?.restarts > 0 && html('small', {}, count(p.process.restarts, 'restart'))),
    figure(number(p.rules)), linked(p.right, 'lec', `${p.name} ok`), linked(p.wrong, 'lec', `${p.name} wrong`), linked(p.stale, 'lec', `${p.name} stale`),
    linked(p.carries, 'assignments', p.name))));
}

// spark draws a series against the right edge of a chart that is span samples wide.
function spark(series, span, threshold, tone) {
  const y = quality => Math.round(100 * (1 - quality)), start = span - series.length;
  const line = series.map((quality, i) => `${start + i},${y(quality)}`).join(' ');
  const about = series.length ? `Lowest ${Math.min(...series).toFixed(2)}, highest ${Math.max(...series).toFixed(2)}` : 'No sample yet';
  return svg('svg', {class: ['spark', tone], viewBox: `0 0 ${span - 1} 100`, preserveAspectRatio: 'none', role: 'img', 'aria-label': about},
    svg('title', {}, about), svg('line', {x2: span - 1, y1: 100, y2: 100}),
    threshold > 0 && svg('line', {class: 'threshold', x2: span - 1, y1: y(threshold), y2: y(threshold)}),
    svg('polygon', {points: `${start},100 ${line} ${span - 1},100`}), svg('polyline', {points: line}));
}

export function showNeighbors({neighbors, threshold}, history) {
  const longest = Math.max(0, ...history.neighbors.map(s => s.quality.length));
  const minutes = [1, 2, 5, 10].find(m => 60 * m >= longest * history.interval) ?? 10;
  patch($('#history-note'), `quality over the last ${minutes === 1 ? 'minute' : `${minutes} minutes`}`, threshold > 0 && `, weak below ${threshold}`);
  patch($('#neighbors tbody'), neighbors.length === 0 && emptyRow('None is heard.'), neighbors.map(n => {
    const series = history.neighbors.find(s => s.name === n.name && s.interface === n.interface);
    const marks = [n.state, n.policy_mismatch && 'policy differs', n.weak && 'weak', n.unsteady && 'unsteady', n.moving && 'moving'].filter(Boolean);
    return html('tr', {},
      cell(html('b', {}, n.name), html('small', {title: n.mac}, n.interface)),
      cell(marks.map(word => [tag(word), ' ']), html('small', {}, `since ${clock(n.since)}`)),
      figure(n.state === 'up' ? [n.quality.toFixed(2), html('small', {}, n.source)] : '–'),
      cell(spark(series?.quality ?? [], 60 * minutes / history.interval, threshold, toneOf(n.weak ? 'weak' : n.state))));
  }));
}

export function showEvents(events) {
  patch($('#events tbody'), events.toReversed().map(e => html('tr', {},
    html('td', {class: 'mono muted'}, clock(e.time)), cell(tag(e.kind)), html('td', {class: 'wrap'}, e.text))));
}
