// The trace of one packet, which is kept up to date until it is cleared.

import {recall, remember, valuesOf} from './address.js';
import {Refusal, latest} from './agent.js';
import {$, html, patch} from './dom.js';
import {addressOf, highlight} from './graph.js';
import {colourOf, hopText, pathText, planeName, tag, verdictTag} from './parts.js';

const form = $('#packet'), out = $('#traced'), ask = latest();
// packet is what was submitted, and not what is being typed.
let packet = {};
// A packet that the agent finds fault with is not asked about again.
let refused = false;

function show(t) {
  const facts = [
    ['Path', pathText(t.path)],
    ['Via', t.via && hopText(t.via) + (t.standby ? `, standby ${hopText(t.standby)}` : '')],
    ['Owner', t.prefix && `${t.owners.join(', ')} (${t.prefix})`],
    ['Policy', t.requirements?.join(', ')],
    ['Claim', t.claim && pathText(t.claim)],
    ['Why', t.reason],
    ['Beware', t.policy_differs && html('span', {class: 'warn'}, `another policy is enforced at ${t.policy_differs.join(', ')}`)],
  ];
  patch(out,
    html('p', {id: 'outcome'}, tag(t.outcome), t.plane && [' by ', html('b', {}, planeName(t.plane))], t.weak && [' ', tag('weak')]),
    html('dl', {}, facts.filter(([, value]) => value).map(([name, value]) => [html('dt', {}, name), html('dd', {}, value)])),
    html('ol', {}, t.planes.map(p => html('li', {class: colourOf(p.name)},
      html('p', {}, html('b', {}, p.name), ' ', verdictTag(p), ' ', p.weak && [tag('weak'), ' '], pathText(p.path)),
      html('p', {class: [!p.taken && 'muted']}, p.why)))));
}

function say(tone, text) {
  patch(out, html('p', {class: tone}, text));
  highlight(undefined);
}

export async function updateTrace() {
  if (!packet.dst) {
    ask();
    say('muted', 'Enter an address, or pick a router or a packet set, to see where the packet goes and why each plane was taken or refused.');
    return;
  }
  if (refused) return;
  try {
    const doc = await ask('trace', packet);
    if (!doc) return;
    show(doc);
    highlight({...doc, dst: packet.dst});
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    refused = true;
    say('bad', error.message);
  }
}

function submit(values) {
  [packet, refused] = [values, false];
  for (const end of ['dst', 'src']) if (packet[end]) packet[end] = addressOf(packet[end]) ?? packet[end];
  remember(form, packet);
  updateTrace().catch(error => say('bad', `The agent does not answer: ${error.message}`));
}

// traceSet traces the first packet of a set such as "10.0.0.0/24 proto udp dport 53-60".
export function traceSet(set) {
  const words = ['dst', ...set.split(' ')];
  for (const input of form.querySelectorAll('input')) {
    const at = words.indexOf(input.name);
    input.value = at < 0 ? '' : words[at + 1].split(/[-/]/)[0].replace(/^0$/, '');
  }
  submit(valuesOf(form));
  $('#trace').scrollIntoView({block: 'nearest'});
}

form.onsubmit = e => {
  e.preventDefault();
  submit(valuesOf(form));
};
form.onreset = () => submit({});
recall(form, () => submit(valuesOf(form)));
