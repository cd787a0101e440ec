// The picture of the paths. A link has a strand for each plane that uses it.

import {$, html, patch, svg} from './dom.js';
import {place} from './layout.js';
import {colourOf, count} from './parts.js';
import {onViewChange, project, resetView, reveal} from './view.js';

// Above crowd routers the picture is taller and its lines are finer.
const crowd = 40;
const letterWidth = 7.5, lineHeight = 16, labelDrop = 9, longestLabel = 20;

const hidden = new Set();
let paths, trace, neighbors = [], planes = [];
let points = new Map(), screen, focused;

const keyOf = (a, b) => (a < b ? `${a} ${b}` : `${b} ${a}`);

// linksOf gathers hops by link, and the two directions of a plane into one strand.
function linksOf(hops) {
  const links = new Map();
  for (const h of hops) {
    const key = keyOf(h.from, h.to), [a, b] = key.split(' ');
    if (!links.has(key)) links.set(key, {a, b, strands: new Map()});
    const link = links.get(key);
    link.down ||= h.down;
    if (!h.plane) continue;
    const s = link.strands.get(h.plane) ?? {right: 0, wrong: 0, carries: 0};
    link.strands.set(h.plane, {right: s.right + (h.right ?? 0), wrong: s.wrong + (h.wrong ?? 0), carries: s.carries + (h.carries ?? 0), to: h.to});
  }
  return links;
}

// ownHops returns the links to the neighbours, which no path need use.
function ownHops() {
  const up = new Set(neighbors.filter(n => n.state === 'up').map(n => n.name));
  return neighbors.filter(n => n.state === 'up' || n.state === 'lost')
    .filter(n => paths.routers.some(r => r.name === n.name))
    .map(n => ({from: paths.router, to: n.name, down: !up.has(n.name)}));
}

function tracedHops() {
  const along = (plane, path, kind, down) => (path ?? []).slice(1).map((to, i) => (
    {plane, from: path[i], to, [kind]: 1, down: down && i === path.length - 2}));
  return [
    ...trace.planes.flatMap(p => along(p.name, p.path, p.stale ? 'stale' : p.verdict === 'ok' ? 'right' : 'wrong', p.verdict === 'link-down')),
    ...(trace.via ? along(trace.plane || 'repair', trace.path, 'carries') : []),
  ];
}

// drawLink gives each strand the place that it has among those of all paths, so
// that a traced path lies exactly over them.
function drawLink(link, all, traced) {
  const a = screen.at.get(link.a), b = screen.at.get(link.b);
  if (!a || !b) return undefined;
  const length = Math.hypot(b.x - a.x, b.y - a.y) || 1, angle = Math.atan2(b.y - a.y, b.x - a.x) * 180 / Math.PI;
  const lanes = planes.filter(p => !hidden.has(p) && (link.strands.has(p) || all?.strands.has(p)));
  const gap = Math.min(7, Math.max(2, screen.hop / 14)), size = Math.min(6, Math.max(3, screen.hop / 8));
  const strands = lanes.map((plane, i) => {
    const s = link.strands.get(plane), y = gap * (i - (lanes.length - 1) / 2) * (b.x < a.x ? -1 : 1);
    if (!s) return undefined;
    const kind = s.carries ? 'carries' : s.right ? 'right' : s.wrong ? 'wrong' : 'stale', way = s.to === link.b ? size : -size;
    return svg('g', {class: colourOf(plane)},
      svg('line', {class: ['strand', kind], 'data-plane': plane, x2: length, y1: y, y2: y},
        !traced && svg('title', {}, `${plane} between ${link.a} and ${link.b}: ${s.right} right, ${s.wrong} wrong, ${s.carries} carried`)),
      traced && s.carries && svg('path', {class: 'arrow', d: `M${length / 2 + 1.3 * way} ${y}l${-2.4 * way} ${1.2 * size}v${-2.4 * size}z`}));
  });
  return svg('g', {class: [trace && !traced && 'aside'], 'data-link': keyOf(link.a, link.b), transform: `translate(${a.x} ${a.y}) rotate(${angle})`},
    lanes.length === 0 && svg('line', {class: 'wire', x2: length}), strands);
}

function drawCross({a, b}) {
  const p = screen.at.get(a), q = screen.at.get(b);
  return svg('g', {'data-down': keyOf(a, b), transform: `translate(${(p.x + q.x) / 2} ${(p.y + q.y) / 2})`},
    svg('title', {}, `The link between ${a} and ${b} is down`),
    svg('circle', {class: 'cross-ground', r: 9}), svg('path', {class: 'cross', d: 'M-5-5 5 5M-5 5 5-5'}));
}

const labelOf = name => ([...name].length > longestLabel ? `${[...name].slice(0, longestLabel - 1).join('')}…` : name);

// legible returns the routers whose labels cover no router, and no label that matters
// more. Those of this router and of a traced path may cover a router.
function legible(radius) {
  const first = new Set([paths.router, ...(trace?.owners ?? []), ...(trace?.path ?? [])]);
  const names = [...first, ...paths.routers.map(r => r.name).filter(name => !first.has(name))];
  const dots = paths.routers.map(r => ({...screen.at.get(r.name), across: radius, down: radius}));
  const shown = new Set(), labels = [];
  for (const name of names.filter(n => screen.at.has(n))) {
    const {x, y} = screen.at.get(name), box = {x, y: y + radius + labelDrop, across: labelOf(name).length * letterWidth / 2 + 2, down: lineHeight / 2};
    const hits = o => Math.abs(o.x - box.x) < o.across + box.across && Math.abs(o.y - box.y) < o.down + box.down;
    if (labels.some(hits) || (!first.has(name) && dots.some(hits))) continue;
    labels.push(box);
    shown.add(name);
  }
  return shown;
}

function drawNodes() {
  const inside = screen.hop > 36 && paths.routers.every(r => r.name.length <= 3);
  const radius = inside ? 14 : Math.min(8, Math.max(2.5, screen.hop / 11)), shown = legible(radius);
  const stop = paths.routers.some(r => r.name === focused) ? focused : paths.router;
  return paths.routers.map(r => {
    const {x, y} = screen.at.get(r.name), self = r.name === paths.router;
    const about = [r.name, self && 'this router', r.address, r.dropped && `${count(r.dropped, 'packet set')} dropped`].filter(Boolean).join(', ');
    return svg('g', {
      class: ['node', self && 'self', r.dropped && 'dropped', trace?.owners?.includes(r.name) && 'target'],
      transform: `translate(${x} ${y})`, role: 'button', 'aria-label': about, tabindex: r.name === stop ? 0 : -1,
      'data-router': r.name, 'data-trace': r.address,
    }, svg('title', {}, about), svg('circle', {r: self ? Math.max(radius, 6) : radius}),
    svg('text', inside ? {} : {class: ['below', !shown.has(r.name) && 'covered'], y: radius + labelDrop}, labelOf(r.name)));
  });
}

function draw() {
  if (!paths) return;
  const links = linksOf([...paths.hops, ...ownHops()]);
  $('#graph').classList.toggle('crowded', paths.routers.length > crowd);
  points = place(paths.routers.map(r => r.name), [...links.values()], paths.router, points);
  screen = project(points);
  patch($('#links'),
    [...links.values()].map(link => drawLink(link)),
    trace && [...linksOf(tracedHops())].map(([key, link]) => drawLink(link, links.get(key), true)),
    [...links.values()].filter(link => link.down).map(drawCross));
  patch($('#nodes'), drawNodes());
  patch($('#legend'), planes.map(p => html('button', {
    type: 'button', class: ['plane', colourOf(p)], value: p, 'aria-pressed': !hidden.has(p), title: `Draw or hide ${p}`,
  }, p)));
  patch($('#graph-note'), trace ? `of a packet to ${trace.dst}` : `${count(paths.routers.length, 'router')}, as ${paths.router} knows them`);
}

export function showPaths(doc, planeNames, neighborRows) {
  [paths, neighbors] = [doc, neighborRows];
  planes = [...new Set([...planeNames, 'repair'])];
  draw();
}

// highlight puts the paths of a trace in front, or with none shows all alike.
export function highlight(doc) {
  trace = doc;
  draw();
}

// addressOf returns an address of the router of that name, if there is one.
export const addressOf = name => paths?.routers.find(r => r.name === name)?.address;

// towards returns the router that lies next in a direction.
function towards(from, [dx, dy]) {
  const here = screen.at.get(from);
  let best = from, least = Infinity;
  for (const {name} of paths.routers) {
    const p = screen.at.get(name), ahead = (p.x - here.x) * dx + (p.y - here.y) * dy;
    const cost = ahead + 2 * Math.abs((p.x - here.x) * dy - (p.y - here.y) * dx);
    if (ahead > 0 && cost < least) [best, least] = [name, cost];
  }
  return best;
}

const arrows = {ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1]};

$('#nodes').addEventListener('keydown', e => {
  if (e.key === 'Enter' || e.key === ' ') {
    e.target.dispatchEvent(new MouseEvent('click', {bubbles: true}));
  } else if (e.key in arrows) {
    focused = towards(e.target.dataset.router, arrows[e.key]);
    reveal(screen.at.get(focused));
    draw();
    $('#nodes [tabindex="0"]').focus();
  } else {
    return;
  }
  e.preventDefault();
});

$('#legend').onclick = ({target: {value}}) => {
  if (value && !hidden.delete(value)) hidden.add(value);
  draw();
};

$('#arrange').onclick = () => {
  points = new Map();
  resetView();
  draw();
};

onViewChange(draw);
