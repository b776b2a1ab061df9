"use strict";
const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const places = JSON.parse(byId("places").textContent).map(([code, name, geography, within], at) => (
  { at, code, name, geography, within, words: plain(`${name} ${code}`) }
));
const tables = all("table.series"), shapes = all("path[data-place]"), rowsByTable = new Map();
const MOST_MATCHES = 12;

// Text is only ever set as text, so no name can be read as markup.
function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function rowOf(table, place) {
  if (!rowsByTable.has(table)) {
    rowsByTable.set(table, new Map([...table.tBodies[0].rows].map((row) => [+row.dataset.place, row])));
  }
  return rowsByTable.get(table).get(place);
}

function search() {
  const query = plain(byId("query").value.trim());
  const rank = (place) => [plain(place.name), plain(place.code)].includes(query) ? 0
    : place.words.startsWith(query) ? 1 : 2;
  const found = query ? places.filter((place) => place.words.includes(query)) : [];
  found.sort((one, other) => rank(one) - rank(other));
  const more = found.length > MOST_MATCHES ? `, of which ${MOST_MATCHES} are shown` : "";
  byId("count").textContent = query ? `${found.length || "None"} found${more}.` : "";
  byId("matches").replaceChildren(...found.slice(0, MOST_MATCHES).map((place) => {
    const region = place.within.length > 1 ? [places[place.within[0]].name] : [];
    const about = element("small", ` ${[place.code, ...region].filter((x) => x !== place.name).join(", ")}`);
    const button = element("button", element("bdi", place.name), about);
    button.addEventListener("click", () => show(place));
    return element("li", button);
  }));
  return found;
}

function numbersOf(row) {
  const texts = [row.cells[1].textContent, ...row.cells[2].textContent.split(" to ")];
  return texts.map((text) => parseFloat(text.replaceAll(",", "")));
}

function barOf(row, least, most) {
  const cell = element("td"), [estimate, lower, upper] = numbersOf(row);
  const along = (value) => 8 + 84 * (value - least) / (most - least || 1);
  cell.className = "bar";
  cell.setAttribute("aria-hidden", "true");
  if (!Number.isNaN(estimate)) {
    const line = element("i"), dot = element("b");
    line.style.cssText = `left: ${along(lower)}%; width: ${along(upper) - along(lower)}%`;
    dot.style.left = `${along(estimate)}%`;
    cell.append(line, dot);
  }
  return cell;
}

function beside(table, place) {
  const rows = [place.at, ...place.within].map((at) => rowOf(table, at)).filter(Boolean);
  if (!rows.length) return "";
  const numbers = rows.flatMap(numbersOf).filter((value) => !Number.isNaN(value));
  const headings = [...table.tHead.rows[0].cells].slice(0, 3).map((cell) => cell.cloneNode(true));
  const body = rows.map((row) => {
    const [name, estimate, interval, status] = [...row.cells].map((cell) => cell.cloneNode(true));
    const words = status.textContent.trim();
    if (words !== "published") interval.append(element("small", words));
    return element("tr", name, estimate, interval, barOf(row, Math.min(...numbers), Math.max(...numbers)));
  });
  const head = element("thead", element("tr", ...headings));
  return element("table", table.caption.cloneNode(true), head, element("tbody", ...body));
}

function show(place) {
  const heading = element("h3", element("bdi", place.name));
  byId("area").replaceChildren(heading, ...tables.map((table) => beside(table, place)));
  const shape = shapes.find((one) => +one.dataset.place === place.at);
  byId("chosen")?.setAttribute("d", shape ? shape.getAttribute("d") : "");
  byId("area").focus();
}

function paint() {
  const at = byId("shown").selectedIndex, table = tables[at];
  for (const shape of shapes) {
    shape.setAttribute("class", rowOf(table, +shape.dataset.place)?.dataset.shade ?? "none");
  }
  all(".key").forEach((key, place) => { key.hidden = place !== at; });
  document.querySelector("figcaption").textContent = table.caption.textContent;
}

for (const part of all("[data-scripted]")) part.hidden = false;
byId("query").addEventListener("input", search);
document.querySelector("form").addEventListener("submit", (event) => {
  event.preventDefault();
  const [first] = search();
  if (first) show(first);
});
byId("shown")?.addEventListener("change", paint);
if (byId("shown")) addEventListener("pageshow", paint); // a browser may restore the choice
for (const shape of shapes) shape.addEventListener("click", () => show(places[+shape.dataset.place]));
addEventListener("beforeprint", () => { for (const one of all("details")) one.open = true; });
