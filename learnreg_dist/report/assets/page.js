"use strict";
// Ids, paths and messages are the user's data: they reach the page as text nodes, never as markup.
const { measures, rows, noun } = JSON.parse(document.getElementById("data").textContent);
const [ID, STATE, FINDINGS, WARNINGS, SCAN, PICTURE, MEASURES] = [0, 1, 2, 3, 4, 5, 6];
const STATES = ["failed", "flagged", "pending", "done"];
const PAGE = 50, BINS = 24;
const byId = (id) => document.getElementById(id);
const view = { ordered: rows, shown: rows, first: 0, column: null, descending: false, open: 0 };

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const figures = (value) => (value === null ? "" : value.toFixed(3));
const pictureOf = (name) => `pictures/${name}.jpg`;
const notes = (row) => [row[FINDINGS], row[WARNINGS]].filter(Boolean).join("; ");

function histogram([, heading, explanation], number) {
  const values = rows.map((row) => row[MEASURES + number]).filter((value) => value !== null);
  if (!values.length) return "";
  const low = values.reduce((a, b) => Math.min(a, b)), high = values.reduce((a, b) => Math.max(a, b));
  const counts = Array(BINS).fill(0);
  for (const value of values) counts[Math.min(BINS - 1, Math.floor((BINS * (value - low)) / (high - low || 1)))]++;
  const bars = counts.map((count) => {
    const bar = element("div", { title: `${count} ${noun}s` });
    bar.style.height = count ? `${Math.max(4, (100 * count) / Math.max(...counts))}%` : "0";
    return bar;
  });
  const ends = [low, high].map((end) => element("span", {}, figures(end)));
  return element("figure", { title: explanation }, element("figcaption", {}, heading),
    element("div", { className: "bars" }, ...bars), element("div", { className: "ends" }, ...ends));
}

function tableRow(row, place) {
  const picture = row[PICTURE] ? element("img", { src: pictureOf(row[PICTURE]), loading: "lazy", alt: "" }) : "";
  return element("tr", { onclick: () => openSubject(view.first + place) },
    element("td", {}, element("button", {}, row[ID])),
    element("td", { className: row[STATE] }, row[STATE]),
    ...row.slice(MEASURES).map((value) => element("td", { className: "number" }, figures(value))),
    element("td", {}, notes(row)), element("td", {}, picture));
}

function showPage(first) {
  const page = view.shown.slice(first, first + PAGE);
  view.first = first;
  byId("rows").replaceChildren(...page.map(tableRow));
  byId("range").textContent = page.length ? `${first + 1}–${first + page.length} of ${view.shown.length}` : "no match";
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + PAGE >= view.shown.length;
}

function filter() {
  const state = byId("state").value, words = byId("search").value.trim().toLowerCase();
  view.shown = view.ordered.filter((row) => (state === "all" || row[STATE] === state) &&
    (!words || `${row[ID]} ${notes(row)}`.toLowerCase().includes(words)));
  showPage(0);
}

function sortBy(column, heading) {
  view.descending = view.column === column && !view.descending;
  view.column = column;
  const sign = view.descending ? -1 : 1;
  const key = column === STATE ? (row) => STATES.indexOf(row[STATE]) : (row) => row[column];
  view.ordered = rows.map((row) => [key(row), row])
    .sort(([a], [b]) => (a === null) - (b === null) || sign * ((a > b) - (a < b))).map(([, row]) => row);
  for (const other of byId("headings").children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", view.descending ? "descending" : "ascending");
  filter();
}

function heading(text, column, properties = {}) {
  const cell = element("th", { onclick: () => sortBy(column, cell), ...properties }, element("button", {}, text));
  return cell;
}

function openSubject(place) {
  const row = view.shown[place];
  if (!row) return;
  view.open = place;
  byId("subject-name").textContent = row[ID];
  byId("subject-findings").replaceChildren(...[[row[FINDINGS], row[STATE]], [row[WARNINGS], ""]]
    .filter(([text]) => text).map(([text, className]) => element("li", { className }, text)));
  byId("subject-figure").hidden = !row[PICTURE];
  if (row[PICTURE]) byId("subject-picture").src = pictureOf(byId("show-template")?.checked ? "template" : row[PICTURE]);
  if (row[PICTURE] && byId("subject-details")) byId("subject-details").src = pictureOf(`${row[PICTURE]}-details`);
  const facts = [["State", row[STATE]], ["Scan", row[SCAN]], ...measures.map(([, name], n) => [name, figures(row[MEASURES + n])])];
  byId("subject-facts").replaceChildren(...facts.filter(([, value]) => value)
    .flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]));
  if (!byId("subject").open) byId("subject").showModal();
}

const counts = STATES.map((state) => [state, rows.filter((row) => row[STATE] === state).length]);
byId("counts").append(`${rows.length} ${noun}s, worst first: `, ...counts.flatMap(([state, count], place) =>
  [place ? ", " : "", element("span", { className: count ? state : "" }, `${count} ${state}`)]));
byId("state").append(...["all", ...STATES].map((state) => new Option(state)));
byId("distributions").append(...measures.map(histogram));
byId("headings").append(heading(noun[0].toUpperCase() + noun.slice(1), ID), heading("State", STATE),
  ...measures.map(([, name, title], number) => heading(name, MEASURES + number, { title, className: "number" })),
  heading("Findings", FINDINGS), element("th", {}, "Overlay"));
byId("state").onchange = byId("search").oninput = filter;
byId("previous").onclick = () => showPage(view.first - PAGE);
byId("next").onclick = () => showPage(view.first + PAGE);
byId("subject-previous").onclick = () => openSubject(view.open - 1);
byId("subject-next").onclick = () => openSubject(view.open + 1);
byId("show-template")?.addEventListener("change", () => openSubject(view.open));
byId("subject").onkeydown = ({ key }) => {
  if (key === "ArrowLeft" || key === "ArrowRight") openSubject(view.open + (key === "ArrowLeft" ? -1 : 1));
};
filter();
