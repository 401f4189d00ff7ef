// The mouse, fingers, the search and the controls. One finger and a plain wheel scroll the page.
const [POINTER_REACH, FINGER_REACH] = [10, 22];
let dragged, pinched;

function move(dx, dy) {
  view = { ...view, x: view.x + dx, y: view.y + dy };
  tip.hidden = true;
}

function fingers({ touches: [p, q] }) {
  const { left, top } = canvas.getBoundingClientRect();
  const [x, y] = [(p.clientX + q.clientX) / 2 - left, (p.clientY + q.clientY) / 2 - top];
  return { x, y, apart: Math.hypot(p.clientX - q.clientX, p.clientY - q.clientY) || 1 };
}

function matches(kind, name) {
  const same = (id) => id.toLowerCase() === name.toLowerCase();
  const zone = kind === "link" ? undefined : data.zones.find(([id]) => same(id));
  if (zone || kind === "zone") return zone && { zone, said: `Zone ${zone[0]}` };
  const own = links.filter((a) => same(data.link[a][0]));
  if (own.length) return { links: own, said: `Link ${name}` };
  const street = links.filter((a) => name && String(data.street[a] ?? "").toLowerCase().includes(name.toLowerCase()));
  return street.length ? { links: street, said: `${street.length} links of “${name}”` } : undefined;
}

function find(kind, name) {
  marked = matches(kind, name);
  byId("found").value = marked?.said ?? (name && `There is no ${kind ?? "zone, link or street"} “${name}”.`);
  tip.hidden = true;
  if (marked) {
    const single = marked.zone || marked.links.length === 1;
    zoom(((single ? Math.min(Math.max(1, Math.sqrt(links.length) / 8), 30) : 1) * view.fitted) / view.scale);
    const [x, y] = marked.zone ? place(marked.zone[1], marked.zone[2]) : middle(marked.links[0]);
    const centre = [canvas.clientWidth / 2, canvas.clientHeight / 2];
    if (!single) return reset();
    move(centre[0] - x, centre[1] - y);
    if (marked.links) tell(marked.links[0], ...centre);
  }
  draw();
}

// The controls are kept with this page's entry in the history, so that Back finds them as they were.
function remember() {
  history.replaceState({ result: byId("case").value, layer: layer(), zones: byId("zones").checked }, "");
}

function restore() {
  const last = data.cases.length - 1;
  const state = history.state ?? { result: last, layer: data.cases[last].toll.some(Boolean) ? "toll" : "ratio" };
  byId("case").value = state.result;
  byId("controls").elements.layer.value = state.layer;
  byId("zones").checked = Boolean(state.zones);
  choose();
}

canvas.addEventListener("wheel", (event) => {
  if (!event.ctrlKey && !event.metaKey) return;
  event.preventDefault();
  zoom(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX, event.offsetY);
}, { passive: false });
canvas.addEventListener("pointerdown", (event) => { dragged = event.pointerType === "touch" ? null : event; });
window.addEventListener("pointerup", () => { dragged = null; });
canvas.addEventListener("pointerleave", (event) => { tip.hidden ||= event.pointerType !== "touch"; });
canvas.addEventListener("pointermove", (event) => {
  if (dragged) {
    move(event.clientX - dragged.clientX, event.clientY - dragged.clientY);
    dragged = event;
    draw();
  } else if (event.pointerType !== "touch") {
    tell(linkAt(event.offsetX, event.offsetY, POINTER_REACH), event.offsetX, event.offsetY);
  }
});
canvas.addEventListener("pointerup", ({ pointerType, offsetX, offsetY }) => {
  if (pointerType === "touch" && !pinched) tell(linkAt(offsetX, offsetY, FINGER_REACH), offsetX, offsetY);
});
for (const name of ["touchstart", "touchmove"]) {
  canvas.addEventListener(name, (event) => {
    if (event.touches.length !== 2) return;
    if (event.cancelable) event.preventDefault();
    const now = fingers(event);
    if (name === "touchmove" && pinched) {
      move(now.x - pinched.x, now.y - pinched.y);
      zoom(now.apart / pinched.apart, now.x, now.y);
    }
    pinched = now;
  }, { passive: false });
}
for (const name of ["touchend", "touchcancel"]) {
  canvas.addEventListener(name, (event) => { if (!event.touches.length) pinched = null; });
}
byId("zoom-in").addEventListener("click", () => zoom(1.5));
byId("zoom-out").addEventListener("click", () => zoom(1 / 1.5));
byId("reset").addEventListener("click", () => { find(undefined, ""); reset(); });
byId("controls").addEventListener("change", ({ target }) => {
  if (target === byId("search")) return;
  tip.hidden = true;
  remember();
  choose();
  draw();
});
byId("controls").addEventListener("submit", (event) => {
  event.preventDefault();
  const [, kind, name] = byId("search").value.trim().match(/^(?:(zone|link)\s+)?(.*)$/is);
  find(kind?.toLowerCase(), name);
});
document.addEventListener("click", (event) => {
  if (!event.target.dataset?.place) return;
  event.preventDefault();
  find(event.target.dataset.place, event.target.textContent);
  byId("frame").scrollIntoView({ block: "center" });
});

byId("case").append(...data.cases.map(({ name }, k) => new Option(name, k)));
canvas.style.setProperty("--shape", Math.min(2.6, Math.max(1.35, extent[0] / (extent[1] || 1))));
restore();
reset();
window.addEventListener("pageshow", () => { restore(); draw(); });
// A phone's window changes its height as it scrolls, which must not undo a zoom.
new ResizeObserver(reset).observe(canvas);
