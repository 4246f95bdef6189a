// Evaluates the surfaces in DATA as docs/reference/formats.md describes, and draws one member's curves.
const SAMPLES = 200, TABLE_STEP = 20;
const NAMES = [...DATA.states, ...DATA.parameters];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const sum = values => values.reduce((total, value) => total + value, 0);
const dot = (a, b) => sum(a.map((value, i) => value * b[i]));
const short = (value, digits = 6) => value && (Math.abs(value) < 1e-3 || Math.abs(value) >= 1e6)
  ? value.toExponential(digits - 2) : String(Number(value.toPrecision(digits)));

function series(s, count, period) {
  const halfAngle = s * (Math.PI / (2 * period));
  const sigma = period === Infinity ? s : Math.sin(halfAngle) / Math.sin(Math.PI / (2 * period));
  let previous = sigma, current = 1;
  return Array.from({length: count}, (_, k) => {
    const value = k % 2 ? current * Math.cos(halfAngle) : current;
    [previous, current] = [current, 2 * sigma * current - previous];
    return value;
  });
}

// A simplex axis's factors, by the degree that the earlier axes have used and then by k.
function jacobi(axis, difference, total) {
  return Array.from({length: DATA.degrees}, (_, used) => {
    const alpha = 2 * used + axis, row = [1, ((alpha + 2) * difference + alpha * total) / 2];
    for (let k = 2; used + k < DATA.degrees; k++) {
      const s = 2 * k + alpha, ahead = (s - 1) * (s * (s - 2) * difference + alpha ** 2 * total) * row[k - 1];
      row.push((ahead - 2 * (k + alpha - 1) * (k - 1) * s * total ** 2 * row[k - 2]) / (2 * k * (k + alpha) * (s - 2)));
    }
    return row.map((value, k) => value * Math.sqrt((2 * k + alpha + 1) / (axis + 1)));
  });
}

function saturate(drive, i) {
  const low = DATA.control_low[i], high = DATA.control_high[i], squared = DATA.control_width[i] ** 2;
  const rounding = z => squared && 2 * squared / (Math.abs(z) + Math.sqrt(z * z + 4 * squared));
  return clamp(clamp(drive, low, high) + rounding(low - drive) - rounding(drive - high), low, high);
}

function evaluate(member) {
  let patch = DATA.cuts.length - 1;
  while (patch >= DATA.first_branches.length - 1) patch = DATA.children[patch][+(member[DATA.cut_column[patch]] >= DATA.cuts[patch])];
  const branches = DATA.branches.slice(DATA.first_branches[patch], DATA.first_branches[patch + 1]);
  const {axis_column: columns, axis_low: low, axis_high: high} = branches[0];
  const places = columns.map((column, axis) => (member[column] - low[axis]) / (high[axis] - low[axis]));
  const tables = places.map((place, axis) => {
    const total = 1 - sum(places.slice(axis + 1, DATA.simplex_axes));
    return axis < DATA.simplex_axes ? jacobi(axis, 2 * place - total, total) : series(2 * place - 1, DATA.degrees, DATA.period);
  });
  const factor = (row, axis) => (axis < DATA.simplex_axes ? tables[axis][sum(row.slice(0, axis))] : tables[axis])[row[axis]];
  const functions = indices => indices.map(row => row.reduce((product, _, axis) => product * factor(row, axis), 1));
  const values = functions(DATA.indices), costs = branches.map(branch => dot(functions(DATA.cost_indices), branch.cost));
  const cost = Math.min(...costs), branch = branches[costs.indexOf(cost)];
  const fractions = Array.from({length: SAMPLES + 1}, (_, i) => i / SAMPLES);
  const horizon = clamp(dot(values, branch.horizon), ...DATA.horizon_limits);
  let latest = 0;
  const knots = branch.knot_shares.map((share, i) =>
    latest = clamp(dot(values, branch.shifts.map(row => row[i] ?? 0)) + (share + branch.knot_offsets[i] / horizon), latest, 1));
  const curves = surface => surface[0].map((first, component) => {
    const row = first.map((_, k) => sum(values.map((value, f) => value * surface[f][component][k])));
    const size = row.length / (knots.length - 1);
    return fractions.map(fraction => {
      const segment = knots.slice(1, -1).filter(knot => fraction >= knot).length, [start, end] = knots.slice(segment);
      return dot(series(2 * (fraction - start) / Math.max(end - start, 1e-100) - 1, size, DATA.time_period), row.slice(segment * size));
    });
  });
  return {
    horizon,
    cost,
    switches: branch.junctions.map(knot => DATA.start_time + knots[knot] * horizon),
    t: fractions.map(fraction => DATA.start_time + fraction * horizon),
    choices: DATA.choice_column.map((_, i) => clamp(dot(values, branch.choice.map(row => row[i])), ...DATA.choice_limits[i])),
    curves: [...curves(branch.drive).map((curve, i) => curve.map(drive => saturate(drive, i))), ...curves(branch.state)],
  };
}

function add(parent, tag, attributes = {}, text = "") {
  const isSvg = tag === "svg" || parent instanceof SVGElement;
  const element = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// The axes only ever grow, so that moving a slider moves the curve and not the scale.
const ranges = [];

function chart(parent, index, title, t, curve) {
  const [least, most] = ranges[index] = [Math.min(...curve, ...ranges[index] ?? []), Math.max(...curve, ...ranges[index] ?? [])];
  // A bound far from the curve would flatten it, and is named in place of drawn.
  const bounds = DATA.bounds[index].filter(Number.isFinite);
  const reach = DATA.near * Math.max(most - least, Math.abs(most) / 100) || Infinity;
  const near = bounds.filter(bound => bound >= least - reach && bound <= most + reach);
  const [low, high] = [Math.min(least, ...near), Math.max(most, ...near)];
  const height = value => 165 - 135 * (value - low) / (high - low || 1);
  const svg = add(parent, "svg", {viewBox: "0 0 320 190", role: "img"});
  const points = curve.map((value, i) => `${70 + 240 * i / SAMPLES},${height(value)}`);
  add(svg, "rect", {x: 70, y: 24, width: 240, height: 147, fill: "none", stroke: "#d8dde3"});
  for (const bound of near) add(svg, "line", {x1: 70, x2: 310, y1: height(bound), y2: height(bound), class: "bound", "data-bound": bound});
  add(svg, "polyline", {points, fill: "none", "stroke-width": 2, stroke: index < DATA.controls.length ? "#7a3fa0" : "#1f66ad"});
  add(svg, "text", {x: 70, y: 18, class: "title"}, title);
  const far = bounds.filter(bound => !near.includes(bound)).map(bound => short(bound, 4)).join(", ");
  if (far) add(svg, "text", {x: 306, y: 37, "text-anchor": "end"}, `bound off the plot: ${far}`);
  add(svg, "text", {x: 65, y: 34, "text-anchor": "end"}, short(high, 4));
  add(svg, "text", {x: 65, y: 169, "text-anchor": "end"}, short(low, 4));
  add(svg, "text", {x: 70, y: 185}, `t = ${short(t[0])}`);
  add(svg, "text", {x: 310, y: 185, "text-anchor": "end"}, short(t[SAMPLES]));
}

const shareCount = DATA.simplex ? DATA.states.length : 0;
const member = DATA.low.map((low, i) => {
  // The centre is often at rest, so the first member lies off it.
  const fraction = i < shareCount ? (i ? 1 : shareCount) / (2 * shareCount - 1) : 0.75;
  return low + fraction * (DATA.high[i] - low);
});
const inputs = [];

function draw() {
  const answer = evaluate(member), names = [...DATA.controls, ...DATA.states];
  const [charts, table] = ["charts", "values"].map(id => document.getElementById(id));
  charts.replaceChildren();
  table.replaceChildren();
  answer.curves.forEach((curve, i) => chart(charts, i, `${i < DATA.controls.length ? "control" : "state"} ${names[i]}`, answer.t, curve));
  const header = add(table, "tr");
  for (const name of ["t", ...names]) add(header, "th", {}, name);
  for (let i = 0; i <= SAMPLES; i += TABLE_STEP) {
    const row = add(table, "tr");
    for (const curve of [answer.t, ...answer.curves]) add(row, "td", {"data-value": curve[i]}, short(curve[i]));
  }
  const readout = document.getElementById("readout");
  const chosen = DATA.choice_column.map((column, i) =>
    `, chosen ${column < DATA.states.length ? "start of " : ""}${NAMES[column]} ${short(answer.choices[i])}`);
  const switches = answer.switches.length ? `, switches at t = ${answer.switches.map(t => short(t)).join(", ")}` : "";
  readout.textContent = `cost ${short(answer.cost)}, horizon ${short(answer.horizon)}${chosen.join("")}${switches}`;
  Object.assign(readout.dataset, {cost: answer.cost, member: JSON.stringify(member)});
  for (const {column, slider, box} of inputs) [slider.value, box.value] = [member[column], short(member[column])];
}

function move(column, value) {
  if (Number.isFinite(value)) member[column] = clamp(value, DATA.low[column], DATA.high[column]);
  if (column < shareCount) {
    // The other shares give way in proportion to what they have above the floor.
    const floor = DATA.low[0], others = [...Array(shareCount).keys()].filter(i => i !== column);
    const weights = others.map(i => Math.max(member[i] - floor, 1e-15)), total = sum(weights);
    others.forEach((i, place) => member[i] = floor + (DATA.high[0] - member[column]) * weights[place] / total);
  }
  draw();
}

NAMES.forEach((name, column) => {
  if (DATA.low[column] === DATA.high[column]) return;
  const row = add(document.getElementById("sliders"), "label");
  const limits = {min: DATA.low[column], max: DATA.high[column], step: "any"};
  add(row, "span", {}, name);
  const slider = add(row, "input", {type: "range", ...limits});
  const box = add(row, "input", {type: "number", "aria-label": name, ...limits});
  slider.addEventListener("input", () => move(column, slider.valueAsNumber));
  box.addEventListener("change", () => move(column, box.valueAsNumber));
  inputs.push({column, slider, box});
});
draw();
