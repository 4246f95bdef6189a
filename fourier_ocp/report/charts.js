// One curve over time, with its bounds and its jumps.
const LEFT = 62, RIGHT = 308, TOP = 24, BOTTOM = 160;
// Shares of a variable's usual size: less than the first is rounding, and an axis spans at least the second.
const NOISE = 1e-9, LEAST_SPAN = 1e-3;
// A curve jumps where it changes at once by this share of its axis.
const JUMP = 0.05;

const short = (value, digits = 6) => value && (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e9)
  ? Number(value.toPrecision(digits)).toExponential() : String(Number(value.toPrecision(digits)));
const denoised = (value, size) => Math.abs(value) < NOISE * size ? 0 : value;

function add(parent, tag, attributes = {}, text = "") {
  const isSvg = tag === "svg" || parent instanceof SVGElement;
  const element = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// Multiples of 1, 2 or 5 times a power of ten.
function ticks(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 5, 10].find(factor => factor * power * most >= high - low);
  const first = Math.ceil(low / step - 1e-9), count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({length: count || 0}, (_, i) => (first + i) * step + 0);
}

// The axes only ever grow, so that moving a slider moves the curve and not the scale.
const ranges = [];

function chart(parent, index, title, answer) {
  const all = answer.t.map((t, i) => [t, answer.curves[index][i]]).sort((a, b) => a[0] - b[0]);
  // A phase that lacks the name leaves a gap.
  const points = all.map((point, i) => [...point, i > 0 && isNaN(all[i - 1][1])]).filter(([, value]) => !isNaN(value));
  const seen = points.reduce(([a, b], [, value]) => [Math.min(a, value), Math.max(b, value)], ranges[index] ?? [Infinity, -Infinity]);
  const [least, most] = ranges[index] = seen, [start, end] = [all[0][0], all.at(-1)[0]];
  const span = Math.max(most - least, LEAST_SPAN * DATA.sizes[index], 1e-6 * Math.abs(most)) || 1;
  // A bound far from the curve would flatten it, and is named in place of drawn.
  const bounds = DATA.bounds[index].filter(Number.isFinite), reach = DATA.near * Math.max(span, Math.abs(most) / 100);
  const near = bounds.filter(bound => bound >= least - reach && bound <= most + reach);
  const [bottom, top] = [Math.min((least + most - span) / 2, ...near), Math.max((least + most + span) / 2, ...near)];
  const [low, high] = [bottom - (top - bottom) / (DATA.phases.length ? 6 : 20), top + (top - bottom) / 20];
  const x = t => LEFT + (RIGHT - LEFT) * (t - start) / (end - start || 1);
  const y = value => BOTTOM - (BOTTOM - TOP) * (value - low) / (high - low);

  const [first, last] = [points[0][1], points.at(-1)[1]].map(value => short(denoised(value, DATA.sizes[index]), 3));
  const svg = add(parent, "svg", {viewBox: "0 0 320 194", role: "img", "aria-label": `The ${title} over time, from ${first} to ${last}.`});
  DATA.phases.forEach(({name}, k) => {
    const [left, right] = [x(answer.times[k]), x(answer.times[k + 1])];
    add(add(svg, "rect", {x: left, y: TOP, width: right - left, height: BOTTOM - TOP, fill: k % 2 ? "#f1ede2" : "#fff", class: "phase"}), "title", {}, name);
    if (right - left > 6 * name.length) add(svg, "text", {x: (left + right) / 2, y: BOTTOM - 4, "text-anchor": "middle", class: "tick"}, name);
  });
  for (const tick of ticks(low, high, 5)) {
    add(svg, "line", {x1: LEFT - 3, x2: RIGHT, y1: y(tick), y2: y(tick), stroke: "#e6e9ed"});
    add(svg, "text", {x: LEFT - 6, y: y(tick) + 4, "text-anchor": "end", class: "tick"}, short(tick, 10));
  }
  for (const tick of ticks(start, end, short(end, 4).length > 5 ? 3 : 6)) {
    add(svg, "line", {x1: x(tick), x2: x(tick), y1: TOP, y2: BOTTOM + 3, stroke: "#e6e9ed"});
    add(svg, "text", {x: x(tick), y: BOTTOM + 15, "text-anchor": "middle", class: "tick"}, short(tick, 12));
  }
  add(svg, "text", {x: (LEFT + RIGHT) / 2, y: BOTTOM + 29, "text-anchor": "middle"}, "time");
  add(svg, "rect", {x: LEFT, y: TOP, width: RIGHT - LEFT, height: BOTTOM - TOP, fill: "none", stroke: "#aab2bb"});
  for (const bound of near) add(svg, "line", {x1: LEFT, x2: RIGHT, y1: y(bound), y2: y(bound), class: "bound", "data-bound": bound});

  const isJump = ([t, value], i) => i && t - points[i - 1][0] < 1e-9 * (end - start) && Math.abs(value - points[i - 1][1]) > JUMP * (high - low);
  const marks = [...points.filter(isJump).map(([t]) => t), ...index < DATA.controls.length ? answer.switches : []];
  for (const place of new Set(marks.map(t => x(t).toFixed(1)))) add(svg, "line", {x1: place, x2: place, y1: TOP, y2: BOTTOM, class: "jump"});
  const d = points.map((point, i) => `${i && !point[2] && !isJump(point, i) ? "L" : "M"}${x(point[0]).toFixed(2)},${y(point[1]).toFixed(2)}`).join("");
  add(svg, "path", {d, fill: "none", "stroke-width": 2, stroke: index < DATA.controls.length ? "#7a3fa0" : "#1f66ad"});
  add(svg, "text", {x: LEFT, y: TOP - 6, class: "title"}, title);
  const far = bounds.filter(bound => !near.includes(bound)).map(bound => short(bound, 4)).join(", ");
  if (far) add(svg, "text", {x: RIGHT - 4, y: TOP + 13, "text-anchor": "end"}, `bound off the plot: ${far}`);
}
