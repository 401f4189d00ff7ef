"use strict";
// Each cell holds its rank among all rows, and the page holds every row that can come first.
function sortBy(heading) {
  const table = heading.closest("table");
  const rows = [...table.tBodies[0].rows];
  const count = rows.filter((row) => !row.hidden).length;
  const order = { ascending: "descending", descending: "ascending" }[heading.ariaSort] ?? heading.dataset.first;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", order);
  const place = (row) => {
    const { rank } = row.cells[heading.cellIndex].dataset;
    return rank === undefined ? Number.MAX_VALUE : rank * (order === "ascending" ? 1 : -1);
  };
  rows.sort((p, q) => place(p) - place(q)).forEach((row, k) => { row.hidden = k >= count; });
  table.tBodies[0].append(...rows);
  table.parentElement.scrollTop = 0;
}

for (const heading of document.querySelectorAll(".sortable th")) {
  heading.addEventListener("click", () => sortBy(heading));
  heading.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    sortBy(heading);
  });
}
