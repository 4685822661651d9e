// The network, with each path in its colour and under its number.

import { find, svg } from "./dom.js";

const MARKS = { down: "✕", silent: "∅", impaired: "~" };

/** Pixel positions that fill the map. Only a geographic one keeps its shape. */
function project(chart, width, height) {
  const margin = 0.075 * Math.min(width, height);
  const fit = (axis, room) => {
    const values = chart.nodes.map((node) => node[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return { middle: (low + high) / 2, scale: room / (high - low || 1e-9) };
  };
  const [x, y] = [fit("x", width - 3 * margin), fit("y", height - 2 * margin)];
  if (chart.geographic) x.scale = y.scale = Math.min(x.scale, y.scale);
  return chart.nodes.map((node) => ({
    x: width / 2 + (node.x - x.middle) * x.scale,
    y: height / 2 - (node.y - y.middle) * y.scale,
  }));
}

function drawLink(chart, link, at, choose) {
  const [a, b] = [at[link.a], at[link.b]];
  const bow = { x: (a.y - b.y) * link.bend, y: (b.x - a.x) * link.bend };
  const middle = { x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 };
  const d = `M${a.x},${a.y} Q${middle.x + bow.x},${middle.y + bow.y} ${b.x},${b.y}`;
  const name = `${chart.nodes[link.a].name} – ${chart.nodes[link.b].name}`;
  const place = `translate(${middle.x + bow.x / 2},${middle.y + bow.y / 2})`;
  const element = svg(
    "g",
    { tabindex: 0, role: "button", "data-path": link.path ?? "" },
    svg("title", {}, name),
    svg("path", { class: "reach", d }),
    svg("path", { class: "line", d }),
    svg("g", { class: "badge", transform: place }, svg("circle"), svg("text")),
  );
  if (link.path) element.style.setProperty("--colour", chart.colours[link.path - 1]);
  element.addEventListener("click", choose);
  element.addEventListener("keydown", (event) => ["Enter", " "].includes(event.key) && choose());
  return element;
}

/** Draws the map, and returns a function that shows the links' states on it. */
export function drawMap(chart, choose) {
  const map = find("#map");
  const at = project(chart, map.clientWidth, map.clientHeight);
  const links = chart.links.map((link, i) => drawLink(chart, link, at, () => choose(i)));
  const used = new Set(chart.links.filter((link) => link.path).flatMap(({ a, b }) => [a, b]));
  const nodes = chart.nodes.map((node, i) =>
    svg(
      "g",
      {
        class: `node ${used.has(i) ? "used" : ""} ${node.end ? "end" : ""}`,
        transform: `translate(${at[i].x},${at[i].y})`,
      },
      svg("circle"),
      svg("text", { dy: "-0.85em" }, node.name),
    ),
  );
  const onTop = (link) => Number(Boolean(link.dataset.path));
  map.replaceChildren(...[...links].sort((a, b) => onTop(a) - onTop(b)), ...nodes);

  return (states) =>
    chart.links.forEach((link, i) => {
      const roles = `${link.path ? "used" : ""} ${link.middle ? "middle" : ""}`;
      links[i].setAttribute("class", `link ${roles} ${states[i]}`);
      links[i].querySelector(".badge text").textContent = MARKS[states[i]] ?? link.path;
    });
}
