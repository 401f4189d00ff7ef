// Draws the map, and says what lies at a point of it.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const canvas = byId("map");
const tip = byId("tip");
const links = data.link.map((_, a) => a);
const extent = [0, 1].map((axis) =>
  data.points.reduce((most, value, i) => (i % 2 === axis ? Math.max(most, value) : most), 0));
const REDS = ["#f3c36f", "#ea8c45", "#cf4a2e", "#8c1a12"];
const BLUES = ["#b3d1e8", "#7fb0d6", "#4585bd", "#1b4f8a"];
const GREENS = ["#b7d7c4", "#7dbaa1", "#3f927d", "#17594d"];
const GREY = "#ccd0d4";
const GOAL = "#b79ae0";
const TITLES = { toll: data.day ? "Mean toll over the day" : "Toll", flow: "Flow", change: "Change in flow", cost: "Cost without tolls", ratio: "Volume to capacity" };
const MARK = "#00b7d4";
const [MOST_NAMES, MOST_DOTS, MOST_ZONES, DOT] = [14, 60, 400, 6];
let view, shown, marked;

// As in the tables: whole numbers from 100, and money with its cents.
function format(number, name) {
  const size = Math.abs(number);
  const cents = name === "toll" && data.money && size < 100;
  const decimals = size >= 100 ? 0 : name === "toll" && size < 0.1 ? Math.min(6, 1 - Math.floor(Math.log10(size))) : 2;
  const rounded = Number(number.toFixed(decimals)) + 0;
  return rounded.toLocaleString("en", { minimumFractionDigits: cents ? 2 : 0, maximumFractionDigits: decimals });
}

const chosen = () => data.cases[byId("case").value];
const layer = () => document.querySelector("[name=layer]:checked").value;

function values(name, own = chosen()) {
  const base = data.cases[0];
  return name === "change" ? links.map((a) => (own.flow[a] ?? 0) - (base.flow[a] ?? 0)) : own[name];
}

// Classes of links, each with a colour, a share of the greatest width, and a label for the legend.
function classes(name, value) {
  if (name === "ratio") {
    const limits = [0, 0.5, 0.8, 1, 1.2, Infinity];
    return [GREENS[0], GREENS[2], REDS[0], REDS[2], REDS[3]].map((colour, k) => ({
      colour, weight: 0.1 + 0.2 * k, label: k < 4 ? `${limits[k]} to ${limits[k + 1]}` : "over 1.2",
      holds: (v) => v >= limits[k] && v < limits[k + 1],
    }));
  }
  const sizes = value.map(Math.abs).filter((v) => v > 0).sort((p, q) => p - q);
  // A few extreme links must not wash out all the others.
  const top = sizes[Math.floor(0.98 * sizes.length)] ?? 1;
  const power = 10 ** Math.floor(Math.log10(top / 4));
  const step = power * [1, 2, 2.5, 5, 10].find((m) => 4 * m * power >= top);
  const least = name === "toll" ? top * 1e-5 : Math.max(step / 20, 0.01);
  return [1, -1].flatMap((sign) => [0, 1, 2, 3].map((k) => {
    const [low, high] = [k ? k * step : least, k < 3 ? (k + 1) * step : Infinity];
    const from = format(sign * low, name);
    return {
      colour: (name === "flow" ? GREENS : sign > 0 ? REDS : BLUES)[k],
      weight: 0.25 * (k + 1), order: sign * (k + 1),
      label: k < 3 ? `${from} to ${format(sign * high, name)}` : `${sign > 0 ? "over" : "under"} ${from}`,
      holds: (v) => sign * v > low && sign * v <= high,
    };
  }));
}

function choose() {
  const [name, value] = [layer(), values(layer())];
  // All results share one scale.
  const groups = classes(name, data.cases.flatMap((own) => values(name, own)).filter((v) => v !== null));
  for (const group of groups) group.links = links.filter((a) => value[a] !== null && group.holds(value[a]));
  const used = groups.filter((group) => group.links.length);
  for (const group of name === "toll" ? used : []) {
    const ends = [Math.min, Math.max].map((end) => group.links.map((a) => value[a]).reduce((p, q) => end(p, q)));
    group.label = [...new Set(ends.map((v) => format(v, name)))].join(" to ");
  }
  const size = (a) => (name === "ratio" ? chosen().flow[a] : Math.abs(value[a]));
  const named = links.filter((a) => data.street[a] && size(a) > 0).sort((a, b) => size(b) - size(a));
  const coloured = used.flatMap((group) => group.links);
  // A few short links would be lost on a large map, so each gets a dot too.
  const dotted = coloured.length <= MOST_DOTS && links.length > 4 * MOST_DOTS ? coloured : [];
  shown = { groups: [...used].sort((p, q) => p.weight - q.weight), named, dotted };
  const title = document.createElement("strong");
  const unit = data.units[name] ? ` (${data.units[name]})` : "";
  const against = name === "change" ? ` against ${data.cases[0].name}; red is more traffic` : "";
  title.textContent = `${TITLES[name]}${unit}, ${chosen().name}${against}${used.length ? "" : ": none"}`;
  used.sort((p, q) => (p.order ?? 0) - (q.order ?? 0));
  if (chosen().goals.length) used.push({ colour: GOAL, weight: 1.5, label: "cordon or other goal" });
  byId("legend").replaceChildren(title, ...used.map(({ colour, weight, label }) => {
    const [entry, swatch] = [document.createElement("span"), document.createElement("i")];
    Object.assign(swatch.style, { background: colour, height: `${2 + 6 * weight}px` });
    entry.append(swatch, label);
    return entry;
  }));
}

function reset() {
  tip.hidden = true;
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const scale = 0.9 * Math.min(width / (extent[0] || 1), height / (extent[1] || 1));
  view = { scale, fitted: scale, x: (width - scale * extent[0]) / 2, y: (height + scale * extent[1]) / 2 };
  draw();
}

const place = (x, y) => [view.x + x * view.scale, view.y - y * view.scale];
const widest = () => Math.min(9, Math.max(2.5, 150 / Math.sqrt(links.length)) * Math.sqrt(view.scale / view.fitted));

// A link's corners on the screen, moved to its right by enough for a line of this width.
function onScreen(a, width) {
  const [first, last] = [data.start[a], data.start[a + 1] - 1];
  const at = (i) => place(data.points[2 * i], data.points[2 * i + 1]);
  const aside = width / 2 + widest() * (0.08 + 1.2 * data.lane[a]);
  const corners = [];
  for (let i = first; i <= last; i++) {
    const [[x, y], [x1, y1], [x2, y2]] = [at(i), at(Math.max(i - 1, first)), at(Math.min(i + 1, last))];
    const shift = aside / (Math.hypot(x2 - x1, y2 - y1) || 1);
    corners.push([x + (y1 - y2) * shift, y + (x2 - x1) * shift]);
  }
  return corners;
}

function stroke(pen, own, colour, weight) {
  [pen.strokeStyle, pen.lineWidth, pen.lineJoin] = [colour, widest() * (0.2 + 0.8 * weight), "round"];
  for (const a of own) {
    pen.beginPath();
    for (const [x, y] of onScreen(a, Math.min(pen.lineWidth, widest()))) pen.lineTo(x, y);
    pen.stroke();
  }
}

function middle(a, width = 0) {
  const corners = onScreen(a, width);
  const [p, q] = [corners[(corners.length - 1) >> 1], corners[corners.length >> 1]];
  return [(p[0] + q[0]) / 2, (p[1] + q[1]) / 2];
}

// The dots of a road's two directions stand side by side.
const dotOf = (a) => middle(a, 2 * DOT);

function dot(pen) {
  for (const { colour, links: own } of shown.dotted.length ? shown.groups : []) {
    Object.assign(pen, { fillStyle: colour, strokeStyle: "white", lineWidth: 1 });
    for (const a of own) {
      pen.beginPath();
      pen.arc(...dotOf(a), DOT, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
    }
  }
}

// The zone that was looked for, and on request the others in view, where there is room for them.
function labelZones(pen) {
  const placed = [];
  Object.assign(pen, { font: "11px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  for (const zone of [marked?.zone, ...(byId("zones").checked ? data.zones : [])].filter(Boolean)) {
    const [[x, y], width] = [place(zone[1], zone[2]), pen.measureText(zone[0]).width + 6];
    const clashes = (p) => Math.abs(p.y - y) < 17 && Math.abs(p.x - x) < (p.width + width) / 2 + 2;
    if (x < 0 || y < 0 || x > canvas.clientWidth || y > canvas.clientHeight || placed.some(clashes)) continue;
    pen.fillStyle = zone === marked?.zone ? MARK : "#e8ecf0";
    pen.fillRect(x - width / 2, y - 7, width, 14);
    pen.fillStyle = "#1d2329";
    pen.fillText(zone[0], x, y);
    if (placed.push({ x, y, width }) === MOST_ZONES) break;
  }
}

// The names of the streets that weigh most in view, where there is room for them.
function label(pen) {
  const placed = [];
  Object.assign(pen, { font: "12px system-ui, sans-serif", strokeStyle: "white", fillStyle: "#1d2329", lineWidth: 3 });
  for (const a of shown.named) {
    const [x, y] = middle(a).map((at, axis) => at + (axis ? -1.6 : 1.4) * widest());
    const [text, width] = [data.street[a], 7 * data.street[a].length];
    const clashes = (p) => p.text === text || (Math.abs(p.y - y) < 16 && x < p.x + p.width && p.x < x + width);
    if (x < 0 || y < 12 || x + width > canvas.clientWidth || y > canvas.clientHeight || placed.some(clashes)) continue;
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
    if (placed.push({ x, y, width, text }) === MOST_NAMES) break;
  }
}

function draw() {
  const pixels = Math.max(window.devicePixelRatio || 1, links.length < 10000 ? 2 : 1);
  [canvas.width, canvas.height] = [canvas.clientWidth * pixels, canvas.clientHeight * pixels];
  const pen = canvas.getContext("2d");
  pen.scale(pixels, pixels);
  stroke(pen, links.filter((a) => chosen().flow[a] !== null), GREY, 0);
  stroke(pen, chosen().goals, GOAL, 2.4);
  stroke(pen, marked?.links ?? [], MARK, 3);
  for (const group of shown.groups) stroke(pen, group.links, group.colour, group.weight);
  dot(pen);
  label(pen);
  labelZones(pen);
}

function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
  view = { ...view, scale: view.scale * factor, x: x + (view.x - x) * factor, y: y + (view.y - y) * factor };
  draw();
}

function distance(corners, x, y) {
  return Math.min(...corners.slice(1).map(([x2, y2], i) => {
    const [x1, y1] = corners[i];
    const [dx, dy] = [x2 - x1, y2 - y1];
    const along = Math.max(0, Math.min(1, ((x - x1) * dx + (y - y1) * dy) / (dx * dx + dy * dy || 1)));
    return Math.hypot(x1 + along * dx - x, y1 + along * dy - y);
  }));
}

// A dot lies on top of all lines.
function linkAt(x, y, reach) {
  const nearest = (among, away) => among.map((a) => [away(a), a]).reduce((p, q) => (q[0] < p[0] ? q : p), [Infinity]);
  const [fromDot, dotted] = nearest(shown.dotted, (a) => Math.hypot(dotOf(a)[0] - x, dotOf(a)[1] - y));
  if (fromDot <= Math.max(DOT + 1, reach / 2)) return dotted;
  const [fromLine, a] = nearest(links, (b) => distance(onScreen(b, widest() / 2), x, y));
  return fromLine <= reach ? a : undefined;
}

function tell(a, x, y) {
  tip.hidden = a === undefined;
  if (tip.hidden) return;
  const [id, tail, head] = data.link[a];
  const figures = ["flow", "change", "ratio", "cost", "toll"].map((name) => [name, values(name)[a]])
    .filter(([, value]) => value !== null)
    .map(([name, value]) => `${TITLES[name].toLowerCase()}: ${format(value, name)} ${data.units[name] ?? ""}`.trim());
  tip.textContent = [data.street[a], `Link ${id}: ${tail} → ${head}`, ...figures].filter(Boolean).join("\n");
  tip.style.left = `${Math.max(0, Math.min(x + 14, canvas.clientWidth - tip.offsetWidth))}px`;
  tip.style.top = `${y + 14 + tip.offsetHeight > canvas.clientHeight ? Math.max(0, y - 14 - tip.offsetHeight) : y + 14}px`;
}
