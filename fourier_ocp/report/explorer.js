// Lets the reader choose a start, and shows its curves and how far they can be trusted.
const SAMPLES = 200, TABLE_STEP = 20, SCAN = 48;
const NAMES = [...DATA.states.slice(0, DATA.given), ...DATA.parameters], SHARES = DATA.simplex ? DATA.given : 0;
const VARYING = [...NAMES.keys()].filter(column => DATA.low[column] < DATA.high[column]);
const DECIMAL = String.raw`(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?`;
const TYPED = new RegExp(String.raw`^([-+]?${DECIMAL})(?:\s*/\s*(${DECIMAL}))?$`, "i");
const element = id => document.getElementById(id);
const width = column => DATA.high[column] - DATA.low[column];

// To a thousandth of its range or finer, however far from zero that lies.
function valueText(column, value, digits = 6) {
  const extra = Math.max(0, Math.ceil(Math.log10(Math.abs(value) / width(column))) || 0);
  return short(denoised(value, width(column)), Math.min(digits + extra, 15));
}
const describe = start => VARYING.map(column => `${NAMES[column]} = ${valueText(column, start[column], 4)}`).join(", ");

// The centre is often at rest, so the first start lies off it.
let member = DATA.low.map((low, i) => low + width(i) * (i < SHARES ? (i ? 1 : SHARES) / (2 * SHARES - 1) : 0.75));
const inputs = [];

// As a slider moves it. The other shares give way in proportion to what they have above the floor.
function moved(column, value) {
  const start = member.map((old, i) => i === column ? value : old), floor = DATA.low[0];
  const others = column < SHARES ? [...Array(SHARES).keys()].filter(i => i !== column) : [];
  const weights = others.map(i => Math.max(member[i] - floor, 1e-15)), total = sum(weights);
  others.forEach((i, place) => start[i] = floor + (DATA.high[0] - value) * weights[place] / total);
  return start;
}

// The values along one slider at which the states jump. That can only be where the branch changes.
function jumpsAlong(column) {
  const at = share => evaluate(moved(column, DATA.low[column] + share * width(column)), 10), found = [];
  const scanned = Array.from({length: DATA.branches.length > 1 ? SCAN + 1 : 0}, (_, i) => at(i / SCAN));
  const states = answer => answer.curves.slice(DATA.controls.length);
  const spans = DATA.states.map((_, k) => scanned.flatMap(answer => states(answer)[k]).filter(Number.isFinite)).map(all => Math.max(...all) - Math.min(...all));
  const differ = (a, b) => states(a).some((curve, k) => curve.some((value, i) =>
    Math.abs(value - states(b)[k][i]) > JUMP * Math.max(spans[k], LEAST_SPAN * DATA.sizes[DATA.controls.length + k])));
  const search = (low, high, left, right) => {
    if (left.branch === right.branch || !differ(left, right)) return;
    if (high - low < 1e-6) return found.push((low + high) / 2);
    const middle = (low + high) / 2, between = at(middle);
    search(low, middle, left, between);
    search(middle, high, between, right);
  };
  scanned.slice(1).forEach((answer, i) => search(i / SCAN, (i + 1) / SCAN, scanned[i], answer));
  return found;
}

function markJumps() {
  const places = inputs.flatMap(({column, track}) => {
    track.querySelectorAll(".jump").forEach(mark => mark.remove());
    return jumpsAlong(column).map(share => {
      // A slider's knob stops half its width from each end.
      add(track, "span", {class: "jump", style: `left: calc(10px + ${share} * (100% - 20px))`});
      return `${NAMES[column]} = ${short(Number((DATA.low[column] + share * width(column)).toFixed(Math.max(0, 4 - Math.ceil(Math.log10(width(column)))))), 12)}`;
    });
  });
  element("jumps").hidden = !places.length;
  element("jumps").textContent = `The best control jumps to another kind of answer at ${places.join(" and at ")}, as marked on the sliders.`;
}

// A tone, its name, and the reason.
function trust(answer) {
  const error = DATA.patch_errors[answer.patch], loop = DATA.loop.split(" ").pop(), what = `The ${loop || "answer"}`;
  const curves = loop ? ` The curves below are the open-loop fit, and not the ${loop}.`
    : DATA.polished[answer.patch] ? " The curves below are only the first guess, from which a query is polished." : "";
  const part = DATA.patch_errors.length > 1 ? "this part of the ranges" : "these ranges";
  if (DATA.vouched && (error <= DATA.tol || !DATA.tested.length)) {
    const reason = `${what} can be trusted from this start: the worst error found in ${part} is ${short(error, 2)}, and tol is ${DATA.tol}.`;
    if (DATA.polished[answer.patch]) return ["care", "take care", reason + curves];
    return DATA.first_guess ? ["care", "take care", `${reason}${curves} They are only a first guess.`] : ["good", "good", reason + curves];
  }
  const distances = DATA.tested.map(start => sum(VARYING.map(column => ((start[column] - member[column]) / width(column)) ** 2)));
  const nearest = distances.reduce((best, distance, i) => distance < distances[best] ? i : best, 0), fault = DATA.faults[nearest];
  const there = VARYING.length && fault !== undefined ? `at the nearest tested start (${describe(DATA.tested[nearest])})` : "here";
  if (fault) return ["bad", "not good", `Do not trust this start: ${there} ${fault}.${curves}`];
  const hint = fault === undefined ? "it was not tested" : `the error was within tol ${there}, but the run did not pass its check in ${part}`;
  return ["care", "take care", `Nothing vouches for this start: ${hint}.${curves}`];
}

function draw() {
  const answer = evaluate(member, SAMPLES), names = [...DATA.controls, ...DATA.states];
  const [charts, table, readout] = ["charts", "values", "readout"].map(element);
  for (const part of [charts, table, element("trust")]) part.replaceChildren();
  names.forEach((name, i) => chart(charts, i, `${i < DATA.controls.length ? "control" : "state"} ${name}`, answer));
  const header = add(table, "tr");
  for (const name of ["t", ...names]) add(header, "th", {}, name);
  for (let i = 0; i <= SAMPLES; i += TABLE_STEP) {
    const row = add(table, "tr");
    add(row, "td", {"data-value": answer.t[i]}, short(denoised(answer.t[i], answer.horizon), 12));
    answer.curves.forEach((curve, k) => add(row, "td", {"data-value": curve[i]}, isNaN(curve[i]) ? "–" : short(denoised(curve[i], DATA.sizes[k]))));
  }
  const chosen = DATA.choice_column.map((column, i) =>
    `, chosen ${column < DATA.given ? "start of " : ""}${NAMES[column]} ${short(answer.choices[i])}`);
  const switches = answer.switches.length ? `, switches at t = ${answer.switches.map(t => short(t)).join(", ")}` : "";
  const phases = DATA.phases.map(({name}, k) => `${k ? "," : ";"} ${name} until t = ${short(answer.times[k + 1])}`);
  readout.textContent = `cost ${short(answer.cost)}, horizon ${short(answer.horizon)}${chosen.join("")}${switches}${phases.join("")}`;
  Object.assign(readout.dataset, {cost: answer.cost, member: JSON.stringify(member)});
  const [tone, name, reason] = trust(answer);
  add(element("trust"), "span", {class: `tag ${tone}`}, name);
  element("trust").append(` ${reason}`);
  for (const {column, slider} of inputs) slider.value = member[column];
  markJumps();
}

function complain(complaints) {
  element("complaint").hidden = !complaints.length;
  element("complaint").textContent = complaints.length ? `${complaints.join(" ")} The curves still show ${describe(member)}.` : "";
  element("charts").classList.toggle("stale", complaints.length > 0);
}

// The boxes follow the start. One that is left as it is goes on standing for all the digits.
function show(start) {
  member = start;
  for (const input of inputs) {
    input.value = member[input.column];
    input.box.value = input.text = valueText(input.column, input.value);
    input.box.setAttribute("aria-invalid", false);
  }
  complain([]);
  draw();
}

// The start follows the boxes, exactly or not at all.
function readBoxes() {
  const start = [...member], complaints = [];
  for (const {column, box, text, value} of inputs) {
    const parts = TYPED.exec(box.value.trim().replace("−", "-")), [low, high] = [DATA.low[column], DATA.high[column]];
    const typed = start[column] = box.value === text ? value : parts ? parts[1] / (parts[2] ?? 1) : NaN;
    const complaint = !Number.isFinite(typed)
      ? `${NAMES[column]}: “${box.value}” is not a number. Write it with a decimal point, as in 1.5.`
      : typed < low - DATA.margin[column] || typed > high + DATA.margin[column]
      ? `${NAMES[column]} = ${box.value} is outside its range, ${valueText(column, low)} to ${valueText(column, high)}.` : "";
    box.setAttribute("aria-invalid", Boolean(complaint));
    if (complaint) complaints.push(complaint);
  }
  const total = sum(start.slice(0, SHARES));
  if (SHARES && !complaints.length && Math.abs(total - 1) > DATA.slack) complaints.push(`The shares add up to ${short(total)}, but must add up to 1.`);
  if (!complaints.length) member = start;
  complain(complaints);
  if (!complaints.length) draw();
}

for (const column of VARYING) {
  const row = add(element("sliders"), "label");
  add(row, "span", {}, NAMES[column]);
  const track = add(row, "span", {class: "track"});
  const slider = add(track, "input", {type: "range", min: DATA.low[column], max: DATA.high[column], step: "any", autocomplete: "off"});
  // A box of the type "number" would drop the comma from 1,5 before the page could see it.
  const box = add(row, "input", {type: "text", "aria-label": NAMES[column], autocomplete: "off", spellcheck: false});
  slider.addEventListener("input", () => show(moved(column, slider.valueAsNumber)));
  box.addEventListener("change", readBoxes);
  inputs.push({column, track, slider, box});
}
show(member);
// After Back, a browser may put old values into the boxes.
addEventListener("pageshow", () => setTimeout(readBoxes));
