// The LEC tables and the assignments. The agent searches them, and sends one page.

import {recall, remember, valuesOf} from './address.js';
import {Refusal, latest} from './agent.js';
import {$, html, patch} from './dom.js';
import {cell, emptyRow, hopText, number, pathText, planeName, tag, verdictTag} from './parts.js';

const pageSize = 20, typingPause = 200;
const form = $('#search'), ask = latest();
let search = {}, offset = 0, total = 0, typing;

const note = text => text && html('small', {}, text);

const sets = row => cell(
  row.sets.map(set => html('div', {}, html('button', {type: 'button', class: 'link mono', 'data-trace': set, title: 'Trace its first packet'}, set))),
  note(row.set_count > row.sets.length && `and ${number(row.set_count - row.sets.length)} more`));

const path = row => html('td', {class: 'wrap'}, pathText(row.path));

const columns = {
  lec: {
    Packets: sets,
    Plane: row => cell(planeName(row.plane)),
    Verdict: row => cell(verdictTag(row), note(row.requirement && `${row.requirement}: ${row.how}`)),
    Path: path,
  },
  assignments: {
    Packets: sets,
    Plane: row => cell(planeName(row.plane)),
    Step: row => cell(tag(row.step), row.weak && [' ', tag('weak')], note(row.requirement), note(row.conflict && `conflict with ${row.conflict}`)),
    Via: row => cell(hopText(row.via)),
    Standby: row => cell(hopText(row.standby)),
    Path: path,
  },
};

const lastOffset = () => Math.max(0, Math.ceil(total / pageSize) - 1) * pageSize;
const turns = {first: () => 0, previous: () => Math.max(0, offset - pageSize), next: () => Math.min(lastOffset(), offset + pageSize), last: lastOffset};

function show(table, page) {
  patch($('#tables thead'), html('tr', {}, Object.keys(columns[table]).map(name => html('th', {}, name))));
  patch($('#tables tbody'), page.rows.length === 0 && emptyRow(search.q ? 'Nothing matches every word of the search.' : 'No prefix is known yet.'),
    page.rows.map(row => html('tr', {}, Object.values(columns[table]).map(draw => draw(row)))));
  patch($('#range'), total === 0 ? 'No rows' : `${number(page.offset + 1)}–${number(page.offset + page.rows.length)} of ${number(total)}`,
    page.truncated && '. The table is too large, and stops short: search for a prefix');
  // A button that was really disabled would drop the keyboard's focus.
  for (const [id, to] of Object.entries(turns)) $(`#${id}`).setAttribute('aria-disabled', to() === offset);
}

function fail(error) {
  patch($('#tables tbody'), emptyRow(error instanceof Refusal ? error.message : `The agent does not answer: ${error.message}`));
  patch($('#range'));
}

export async function updateTable() {
  const {table = 'lec', ...params} = search;
  let page;
  try {
    page = await ask(`${table}/rows`, {...params, offset, limit: pageSize});
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    fail(error);
  }
  if (!page) return;
  total = page.total;
  if (offset > lastOffset()) {
    offset = lastOffset();
    await updateTable();
  } else {
    show(table, page);
  }
}

function turnTo(to) {
  offset = to;
  updateTable().catch(fail);
}

function submit() {
  clearTimeout(typing);
  search = valuesOf(form);
  remember(form, search);
  turnTo(0);
}

export function searchFor(table, words) {
  form.elements.table.value = table;
  form.elements.q.value = words;
  submit();
  form.elements.q.focus({preventScroll: true});
  $('#tables').scrollIntoView({block: 'nearest'});
}

for (const [id, to] of Object.entries(turns)) $(`#${id}`).onclick = () => turnTo(to());
form.oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(submit, typingPause);
};
form.onsubmit = e => {
  e.preventDefault();
  submit();
};
recall(form, submit);
