// The page's address holds the trace and the search, so that it can be reloaded or sent.

export const valuesOf = form => Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, value.trim()]).filter(([, value]) => value));

// remember replaces a form's fields in the address.
export function remember(form, values) {
  const all = new URLSearchParams(location.hash.slice(1));
  for (const {name} of form.elements) all.delete(name);
  for (const [name, value] of Object.entries(values)) all.set(name, value);
  history.replaceState(null, '', `#${all}`);
}

// recall fills a form from the address, and then calls apply: now, and whenever the
// address is edited.
export function recall(form, apply) {
  const fill = () => {
    const all = new URLSearchParams(location.hash.slice(1));
    for (const input of form.querySelectorAll('input')) {
      if (input.type !== 'radio' && input.type !== 'checkbox') input.value = all.get(input.name) ?? '';
      else input.checked = all.has(input.name) ? all.get(input.name) === input.value : input.defaultChecked;
    }
    apply();
  };
  addEventListener('hashchange', fill);
  fill();
}
