// The window on the graph: its zoom, and where it is dragged to.

import {$} from './dom.js';

const margin = 30, maxZoom = 40;
// A picture is stretched this much at most to fill the window, and a hop is no longer than maxHop.
const maxStretch = 2, maxHop = 190;

const frame = $('#graph');
let zoom = 1, pan = {x: 0, y: 0};

// project returns where points are on the screen, and the length of a hop there.
export function project(points) {
  const {width, height} = frame.getBoundingClientRect();
  const upright = [...points].map(([name, p]) => [name, height > width ? {x: p.y, y: p.x} : p]);
  const [across, down] = [['x', width], ['y', height]].map(([axis, room]) => {
    const values = upright.map(([, p]) => p[axis]), low = Math.min(...values), high = Math.max(...values);
    return {middle: (low + high) / 2, scale: Math.min(maxHop, Math.max(1, room - 2 * margin) / (high - low))};
  });
  const most = maxStretch * Math.min(across.scale, down.scale);
  const kx = zoom * Math.min(across.scale, most), ky = zoom * Math.min(down.scale, most);
  const at = new Map(upright.map(([name, p]) => [name, {
    x: Math.round(width / 2 + pan.x + kx * (p.x - across.middle)),
    y: Math.round(height / 2 + pan.y + ky * (p.y - down.middle)),
  }]));
  return {at, hop: Math.min(kx, ky)};
}

export function resetView() {
  zoom = 1;
  pan = {x: 0, y: 0};
}

// reveal brings a point of the screen to the middle, if it is out of sight.
export function reveal({x, y}) {
  const {width, height} = frame.getBoundingClientRect();
  if (x < 0 || x > width || y < 0 || y > height) pan = {x: pan.x + width / 2 - x, y: pan.y + height / 2 - y};
}

// zoomBy keeps still the point that is x and y from the middle.
function zoomBy(factor, x = 0, y = 0) {
  const by = Math.min(maxZoom, Math.max(1, zoom * factor)) / zoom;
  zoom *= by;
  pan = {x: x + (pan.x - x) * by, y: y + (pan.y - y) * by};
  if (zoom < 1.001) resetView();
}

// onViewChange wires up the controls, which call redraw.
export function onViewChange(redraw) {
  new ResizeObserver(redraw).observe(frame);
  $('#zoom-in').onclick = () => { zoomBy(1.6); redraw(); };
  $('#zoom-out').onclick = () => { zoomBy(1 / 1.6); redraw(); };
  // A plain wheel is left to scroll the page. A pinch arrives with ctrlKey too.
  frame.addEventListener('wheel', e => {
    if (!e.ctrlKey && !e.metaKey) return;
    e.preventDefault();
    const box = frame.getBoundingClientRect();
    zoomBy(Math.exp(-e.deltaY / 200), e.clientX - box.left - box.width / 2, e.clientY - box.top - box.height / 2);
    redraw();
  }, {passive: false});
  frame.onpointermove = e => {
    if (e.buttons !== 1 || zoom === 1) return;
    pan = {x: pan.x + e.movementX, y: pan.y + e.movementY};
    redraw();
  };
}
