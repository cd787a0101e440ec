// The small pieces that several parts of the page show.

import {html} from './dom.js';

const planeColours = 6;
let planeNames = [];

// Planes take their colours in order of preference.
export function setPlanes(names) { planeNames = names; }

export function colourOf(plane) {
  const i = planeNames.indexOf(plane);
  return i >= 0 ? `plane-${i % planeColours}` : plane === 'repair' ? 'plane-repair' : 'plane-none';
}

const tones = new Map(Object.entries({
  good: ['ok', 'delivered', 'verified', 'claimed', 'up', 'ready'],
  warn: ['proposed', 'repair', 'grace', 'waiting', 'one-way', 'weak', 'moving', 'unsteady', 'warning'],
  muted: ['spare', 'local', 'attached', 'deny', 'denied', 'agent', 'neighbor', 'plane', 'assignment'],
}).flatMap(([tone, words]) => words.map(word => [word, tone])));

export const toneOf = word => tones.get(word) ?? 'bad';
export const tag = word => html('span', {class: ['tag', toneOf(word)]}, word);
// A verdict that is stale must not look like a fresh one.
export const verdictTag = j => (j.stale ? html('span', {class: 'tag muted'}, `${j.verdict} (stale)`) : tag(j.verdict));
export const planeName = plane => (plane ? html('span', {class: ['plane', colourOf(plane)]}, plane) : '–');
export const pathText = routers => html('span', {class: 'mono'}, (routers ?? []).join(' → '));
export const hopText = hop => (hop ? `${hop.neighbor || hop.gateway} on ${hop.interface}` : '–');
export const number = n => n.toLocaleString('en-GB');
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? '' : 's'}`;
export const clock = time => new Date(time).toLocaleTimeString('en-GB');
export const cell = (...children) => html('td', {}, children);
export const emptyRow = text => html('tr', {}, html('td', {colspan: 9, class: 'muted wrap'}, text));

// searchLink opens a table at a search.
export const searchLink = (table, words, ...children) =>
  html('button', {type: 'button', class: 'link', 'data-table': table, 'data-search': words}, children);
