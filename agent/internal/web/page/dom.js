// Building and updating the document. Text from the agent only ever becomes text
// nodes and attribute values.

export const $ = selector => document.querySelector(selector);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) node.setAttribute(name, Array.isArray(value) ? value.filter(Boolean).join(' ') : value);
  }
  node.append(...children.flat(Infinity).filter(Boolean));
  return node;
}

// An attribute may be a list of words. Words and children that are falsy are left out.
export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) => fill(document.createElementNS($('#graph').namespaceURI, tag), attributes, children);

// patch gives parent these children, and touches only what differs. So an update
// leaves the focus, the selection and a click that is under way alone.
export function patch(parent, ...wanted) {
  const fresh = wanted.flat(Infinity).filter(Boolean).map(n => (n instanceof Node ? n : new Text(n)));
  const old = [...parent.childNodes];
  fresh.forEach((node, i) => {
    if (!old[i]) parent.append(node);
    else if (old[i].isEqualNode(node)) return;
    else if (old[i].nodeName !== node.nodeName || node instanceof Text) old[i].replaceWith(node);
    else {
      for (const name of old[i].getAttributeNames()) if (!node.hasAttribute(name)) old[i].removeAttribute(name);
      for (const {name, value} of node.attributes) old[i].setAttribute(name, value);
      patch(old[i], [...node.childNodes]);
    }
  });
  for (const node of old.slice(fresh.length)) node.remove();
}
