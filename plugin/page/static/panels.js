// The margin, the two streams, the grid of rounds, and the events.

import { find, html, svg } from "./dom.js";

const SHOWN_ROUNDS = 18;
const SHOWN_SECONDS = 30;

// By the letters of nps2.status.Cell: what to write, its class, and its name in the legend.
const CELLS = {
  D: ["D", "data", "data"],
  P: ["P", "parity", "parity"],
  R: ["R", "recovered", "recovered"],
  L: ["✕", "missing", "lost"],
  p: ["–", "unneeded", "parity lost"],
  ".": ["·", "empty", "empty"],
};

const count = (number) => number.toLocaleString("en");
let history = [];

export function showMargin(margin, problem, hazard) {
  const banner = find("#margin");
  const cuts = `${margin} more ${hazard ? `${hazard} ` : ""}cut${margin === 1 ? "" : "s"}`;
  if (problem) banner.textContent = problem;
  else if (margin < 0) banner.textContent = "✕ Protection exceeded";
  else if (margin === 0) banner.textContent = `Protected. No ${hazard ? "sure " : ""}margin left`;
  else banner.textContent = `✓ Can survive ${hazard ? "any " : ""}${cuts}`;
  banner.className = problem || margin < 0 ? "exceeded" : margin === 0 ? "spent" : "";
}

export function showStreams(state) {
  const recent = (old) => old.seconds < state.seconds && old.seconds > state.seconds - SHOWN_SECONDS;
  history = [...history.filter(recent), state];
  const series = Object.keys(state.streams).map((name) => [name, points(name, state.seconds)]);
  const highest = Math.max(0.1, ...series.flatMap(([, line]) => line.map((point) => point.mbit)));
  for (const [name, line] of series) {
    const stream = state.streams[name];
    find(`#${name} .lost`).textContent = count(stream.lost);
    const gap = "longest_gap_ms" in stream && `longest gap ${count(Math.round(stream.longest_gap_ms))} ms`;
    find(`#${name}`).hidden = false;
    find(`#${name} .detail`).textContent =
      `${(line.at(-1)?.mbit ?? 0).toFixed(1)} Mbit/s · ${gap || "the traffic that the hosts send"}`;
    if (!line.length) continue;
    const top = line.map(({ x, mbit }) => `${x},${60 - (52 * mbit) / highest}`).join(" ");
    const losses = line.filter((point) => point.losing).map(({ x }) => `M${x},0v14`);
    find(`#${name} .trace`).replaceChildren(
      svg("polygon", { class: "goodput", points: `${line[0].x},62 ${top} 302,62` }),
      svg("path", { class: "loss", d: losses.join("") }),
    );
  }
}

/** A stream's goodput over time, each point taken over the last few samples. */
function points(name, now) {
  return history.slice(1).map((sample, i) => {
    const earlier = history[Math.max(0, i - 2)];
    const bytes = sample.streams[name].bytes - earlier.streams[name].bytes;
    return {
      x: 300 - (300 * (now - sample.seconds)) / SHOWN_SECONDS,
      mbit: (8 * bytes) / (sample.seconds - earlier.seconds) / 1e6,
      losing: sample.streams[name].lost > history[i].streams[name].lost,
    };
  });
}

export function showRounds(chart, { rounds, paths }) {
  // Starting where path 1 carries parity keeps the rotating pattern still.
  const start = rounds.findIndex((round) => "Pp".includes(round[0]));
  const first = start >= 0 && start + SHOWN_ROUNDS <= rounds.length ? start : 0;
  const shown = rounds.slice(first, first + SHOWN_ROUNDS);
  const rows = paths.map((state, path) => {
    const heading = html("th", {}, `${path + 1} ${state}`);
    heading.style.setProperty("--colour", chart.colours[path]);
    const cells = shown.map((round) => CELLS[round[path]]);
    return html("tr", {}, heading, ...cells.map(([mark, kind]) => html("td", { class: kind }, mark)));
  });
  find("#grid").style.setProperty("--paths", paths.length);
  find("#grid").replaceChildren(...rows);
}

export function showLegend() {
  const keys = Object.values(CELLS).map(([mark, kind, name]) => [html("b", { class: kind }, mark), name]);
  find("#legend").replaceChildren(...keys.flat());
}

export function showEvents(events) {
  const lines = events.map(({ seconds, what }) =>
    html("li", {}, html("time", {}, `${seconds.toFixed(3)} s`), what),
  );
  find("#log").replaceChildren(...lines.reverse());
}
