// Evaluates the surfaces in DATA as docs/reference/formats.md describes.
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const sum = values => values.reduce((total, value) => total + value, 0);
const dot = (a, b) => sum(a.map((value, i) => value * b[i]));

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

// The curves start with `samples` + 1 even times.
function evaluate(member, samples) {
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
  const horizon = clamp(dot(values, branch.horizon), ...DATA.horizon_limits);
  const phases = DATA.phases, count = phases.length || 1, times = [DATA.start_time];
  const stretch = k => branch.stretches[0].length ? dot(values, branch.stretches.map(row => row[k])) : 1;
  const lengths = phases.length ? phases.map(({length: [guess, ...limits]}, k) => clamp(guess * stretch(k), ...limits)) : [horizon];
  lengths.forEach(length => times.push(times.at(-1) + length));
  // On the solver's clock all phases are equally long.
  const phaseOf = fraction => Math.min(Math.floor(fraction * count), count - 1);
  const timeAt = fraction => times[phaseOf(fraction)] + lengths[phaseOf(fraction)] * (fraction * count - phaseOf(fraction));
  const fractions = Array.from({length: samples + 1}, (_, i) => {
    const t = DATA.start_time + sum(lengths) * i / samples, k = times.slice(1, -1).filter(start => t >= start).length;
    return phases.length ? (k + clamp((t - times[k]) / (lengths[k] || 1), DATA.inside, 1 - DATA.inside)) / count : i / samples;
  });
  let latest = 0;
  const knots = branch.knot_shares.map((share, i) =>
    latest = clamp(dot(values, branch.shifts.map(row => row[i] ?? 0)) + (share + branch.knot_offsets[i] / horizon), latest, 1));
  // Each knot is read from both sides too, so that a jump there is seen.
  const inner = knots.slice(1, -1).filter(knot => knot > 0 && knot < 1);
  const moments = [...fractions, ...samples > 20 ? inner.flatMap(knot => [knot - 1e-12, knot + 1e-12]) : []];
  const curves = surface => surface[0].map((first, component) => {
    const row = first.map((_, k) => sum(values.map((value, f) => value * surface[f][component][k])));
    const size = row.length / (knots.length - 1);
    return moments.map(fraction => {
      const segment = knots.slice(1, -1).filter(knot => fraction >= knot).length, [start, end] = knots.slice(segment);
      return dot(series(2 * (fraction - start) / Math.max(end - start, 1e-100) - 1, size, DATA.time_period), row.slice(segment * size));
    });
  });
  const controls = curves(branch.drive).map((curve, i) => curve.map(drive => saturate(drive, i))), states = curves(branch.state);
  const named = () => [
    ...DATA.controls.map((_, c) => moments.map((fraction, i) => {
      const [held, column, offset, factor, low, high] = phases[phaseOf(fraction)].controls[c];
      return held ? clamp(offset + factor * controls[column][i], low, high) : NaN;
    })),
    ...DATA.states.map((_, s) => moments.map((fraction, i) => phases[phaseOf(fraction)].states[s] ? states[s][i] : NaN)),
  ];
  return {
    patch,
    branch,
    horizon: sum(lengths),
    cost,
    times,
    switches: branch.junctions.map(knot => timeAt(knots[knot])),
    t: moments.map(timeAt),
    choices: DATA.choice_column.map((_, i) => clamp(dot(values, branch.choice.map(row => row[i])), ...DATA.choice_limits[i])),
    curves: phases.length ? named() : [...controls, ...states],
  };
}
