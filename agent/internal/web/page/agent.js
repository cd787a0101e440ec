// Asking the agent, again and again.

const pause = 1000;
// restFactor keeps a page that is open on large tables to a fifth of one processor.
const restFactor = 4;

// A Refusal is an answer that finds fault with the question.
export class Refusal extends Error {}

export async function ask(route, params = {}, signal = AbortSignal.timeout(30_000)) {
  const query = new URLSearchParams(params).toString();
  const response = await fetch(query ? `${route}?${query}` : route, {signal});
  if (response.ok) return response.json();
  const {error} = await response.json().catch(() => ({error: `status ${response.status}`}));
  throw response.status === 400 ? new Refusal(error) : new Error(error);
}

// latest returns an ask that abandons its last question for each new one. The
// abandoned one resolves to undefined, so an old answer never covers a newer.
export function latest() {
  let last;
  return async (route, params) => {
    last?.abort();
    const mine = last = new AbortController();
    if (!route) return undefined;
    try {
      return await ask(route, params, AbortSignal.any([mine.signal, AbortSignal.timeout(30_000)]));
    } catch (error) {
      if (mine.signal.aborted) return undefined;
      throw error;
    }
  };
}

// poll calls update for ever while the page can be seen, and tells done of each
// error, or of none.
export async function poll(update, done) {
  for (;;) {
    const start = performance.now();
    const error = await update().then(() => undefined, e => e);
    done(error);
    const rest = error ? pause : Math.max(pause, restFactor * (performance.now() - start));
    await new Promise(wake => setTimeout(wake, Math.min(rest, 10 * pause)));
    if (document.hidden) await new Promise(wake => document.addEventListener('visibilitychange', wake, {once: true}));
  }
}
