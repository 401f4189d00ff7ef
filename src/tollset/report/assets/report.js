"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const canvas = byId("map");
const tip = byId("tip");
const links = data.name.map((_, a) => a);
const extent = [0, 1].map((axis) =>
  data.ends.reduce((most, ends) => Math.max(most, ends[axis], ends[axis + 2]), 0));
const LEGENDS = {
  toll: "Red is a toll and blue a subsidy; the wider, the larger.",
  flow: "The wider, the more traffic.",
  change: "Red is more traffic than without tolls, and blue is less.",
};
let view, drawn, dragged;

const format = (number) => number.toLocaleString("en", { maximumSignificantDigits: 5 });

function reset() {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const scale = 0.9 * Math.min(width / (extent[0] || 0.1), height / (extent[1] || 0.1));
  view = { scale, fitted: scale, x: (width - scale * extent[0]) / 2, y: (height + scale * extent[1]) / 2 };
  draw();
}

function onScreen(a, aside) {
  const [x1, y1, x2, y2] = data.ends[a].map((value, i) =>
    i % 2 ? view.y - value * view.scale : view.x + value * view.scale);
  const shift = aside / (Math.hypot(x2 - x1, y2 - y1) || 1);
  const [dx, dy] = [(y1 - y2) * shift, (x2 - x1) * shift];
  return [x1 + dx, y1 + dy, x2 + dx, y2 + dy];
}

function draw() {
  const layer = document.querySelector("[name=layer]:checked").value;
  const size = data[layer].map(Math.abs);
  const order = [...links].sort((a, b) => size[a] - size[b]);
  const present = order.filter((a) => size[a] > 0);
  const top = size[present[Math.floor(0.98 * present.length)]] || 1;
  const widest = Math.min(9, Math.max(2, 150 / Math.sqrt(links.length)) * Math.sqrt(view.scale / view.fitted));
  const pixels = window.devicePixelRatio || 1;
  [canvas.width, canvas.height] = [canvas.clientWidth * pixels, canvas.clientHeight * pixels];
  const pen = canvas.getContext("2d");
  pen.scale(pixels, pixels);
  drawn = [];
  for (const a of order) {
    const share = Math.min(size[a] / top, 1);
    const hue = layer === "flow" ? 170 : data[layer][a] > 0 ? 6 : 211;
    pen.strokeStyle = share < 0.002 ? "#ccd0d4" : `hsl(${hue} 65% ${72 - 36 * share}%)`;
    pen.lineWidth = widest * (0.22 + 0.78 * share);
    drawn[a] = onScreen(a, pen.lineWidth / 2 + widest * (0.12 + 1.2 * data.lane[a]));
    pen.beginPath();
    pen.moveTo(drawn[a][0], drawn[a][1]);
    pen.lineTo(drawn[a][2], drawn[a][3]);
    pen.stroke();
  }
  byId("legend").textContent = LEGENDS[layer];
}

function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
  view = { ...view, scale: view.scale * factor, x: x + (view.x - x) * factor, y: y + (view.y - y) * factor };
  draw();
}

function distance([x1, y1, x2, y2], x, y) {
  const [dx, dy] = [x2 - x1, y2 - y1];
  const along = Math.max(0, Math.min(1, ((x - x1) * dx + (y - y1) * dy) / (dx * dx + dy * dy || 1)));
  return Math.hypot(x1 + along * dx - x, y1 + along * dy - y);
}

function hover(x, y) {
  const away = drawn.map((line) => distance(line, x, y));
  const a = links.reduce((best, b) => (away[b] < away[best] ? b : best));
  tip.hidden = away[a] > 10;
  const figures = ["flow", "change", "cost", "toll"].map((name) => `${name}: ${format(data[name][a])}`);
  tip.textContent = [data.name[a], ...figures].join("\n");
  tip.style.left = `${Math.max(0, Math.min(x + 14, canvas.clientWidth - tip.offsetWidth))}px`;
  tip.style.top = `${y + 14}px`;
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const compare = (p, q) => heading.classList.contains("number")
    ? (p.dataset.value ?? 0) - (q.dataset.value ?? 0)
    : p.textContent.localeCompare(q.textContent, "en", { numeric: true });
  const column = heading.cellIndex;
  body.append(...[...body.rows].sort((r, s) => sign * compare(r.cells[column], s.cells[column])));
}

canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  zoom(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX, event.offsetY);
}, { passive: false });
canvas.addEventListener("pointerdown", (event) => { dragged = event; });
window.addEventListener("pointerup", () => { dragged = null; });
canvas.addEventListener("pointerleave", () => { tip.hidden = true; });
canvas.addEventListener("pointermove", (event) => {
  if (dragged) {
    view.x += event.clientX - dragged.clientX;
    view.y += event.clientY - dragged.clientY;
    dragged = event;
    draw();
  }
  hover(event.offsetX, event.offsetY);
});
byId("zoom-in").addEventListener("click", () => zoom(1.5));
byId("zoom-out").addEventListener("click", () => zoom(1 / 1.5));
byId("reset").addEventListener("click", reset);
byId("controls").addEventListener("change", draw);
window.addEventListener("resize", reset);
for (const heading of document.querySelectorAll(".sortable th")) {
  heading.addEventListener("click", () => sortBy(heading));
}
reset();
