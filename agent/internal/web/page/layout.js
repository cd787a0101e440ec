// Placing routers so that their distances on the page follow their distances in
// hops (stress majorisation). Nothing is random, so a network always looks the same.

// work bounds the pairs that are visited, to keep a large network quick.
const work = 2e7;

// hopCounts returns the distances between all routers. Parts that are not joined
// count as just beyond the farthest.
function hopCounts(names, links) {
  const index = new Map(names.map((name, i) => [name, i]));
  const near = names.map(() => []);
  for (const {a, b} of links) {
    near[index.get(a)].push(index.get(b));
    near[index.get(b)].push(index.get(a));
  }
  let farthest = 1;
  const rows = names.map((_, from) => {
    const row = new Int16Array(names.length).fill(-1);
    row[from] = 0;
    const queue = [from];
    for (const i of queue) {
      farthest = Math.max(farthest, row[i]);
      for (const j of near[i]) if (row[j] < 0) { row[j] = row[i] + 1; queue.push(j); }
    }
    return row;
  });
  return rows.map(row => row.map(d => (d < 0 ? Math.ceil(farthest / 2) + 1 : d)));
}

// guess places each router by its distances to two pairs of routers that are far apart.
function guess(hops) {
  const farthestFrom = (...from) => {
    const least = hops.map((_, i) => Math.min(...from.map(f => hops[f][i])));
    return least.indexOf(Math.max(...least));
  };
  const west = farthestFrom(0), east = farthestFrom(west), north = farthestFrom(west, east), south = farthestFrom(west, east, north);
  // The sines part routers that would otherwise start, and stay, on one spot.
  return hops.map((d, i) => ({x: (d[west] - d[east]) / 2 + Math.sin(i * 2.4) / 4, y: (d[north] - d[south]) / 2 + Math.cos(i * 2.4) / 4}));
}

function relax(points, hops, free) {
  const rounds = Math.max(10, Math.min(400, work / (points.length * free.length)));
  for (let round = 0; round < rounds; round++) {
    for (const i of free) {
      const p = points[i];
      let x = 0, y = 0, total = 0;
      for (let j = 0; j < points.length; j++) {
        if (j === i) continue;
        const q = points[j], d = hops[i][j], weight = 1 / (d * d), dx = p.x - q.x, dy = p.y - q.y;
        const stretch = d / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += weight * (q.x + dx * stretch);
        y += weight * (q.y + dy * stretch);
        total += weight;
      }
      if (total > 0) points[i] = {x: x / total, y: y / total};
    }
  }
}

// level turns the points so that they are widest from left to right, with one of
// them on the left.
function level(points, left) {
  const mean = f => points.reduce((sum, p) => sum + f(p), 0) / points.length;
  const x0 = mean(p => p.x), y0 = mean(p => p.y);
  const angle = Math.atan2(2 * mean(p => (p.x - x0) * (p.y - y0)), mean(p => (p.x - x0) ** 2 - (p.y - y0) ** 2)) / 2;
  const cos = Math.cos(angle), sin = Math.sin(angle);
  const turned = points.map(p => ({x: (p.x - x0) * cos + (p.y - y0) * sin, y: (p.y - y0) * cos - (p.x - x0) * sin}));
  return turned[left].x > 0 ? turned.map(p => ({x: -p.x, y: p.y})) : turned;
}

// place returns a point for each name. Routers that have one in old keep it, unless
// so many are new that the old picture is not worth keeping.
export function place(names, links, self, old) {
  const fresh = names.flatMap((name, i) => (old.has(name) ? [] : [i]));
  if (fresh.length === 0) return old;
  const hops = hopCounts(names, links);
  let points = guess(hops);
  if (fresh.length > names.length / 4) {
    relax(points, hops, [...names.keys()]);
    points = level(points, names.indexOf(self));
  } else {
    points = points.map((p, i) => old.get(names[i]) ?? p);
    relax(points, hops, fresh);
  }
  return new Map(names.map((name, i) => [name, points[i]]));
}
