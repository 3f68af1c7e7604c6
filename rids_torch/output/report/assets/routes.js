// The paths of the network's edges. One that ran through a third gene would read as two edges that do not exist.

const PATH_POINTS = 13; // on each path, so that a curve looks smooth; one is its middle
const CLEARANCE = 6; // pixels between a path and the rim of a gene that it passes
const MUTUAL_BEND = 3.5; // pixels to the side, which part the two edges of genes that regulate each other
// How far a path may bend to the side, in pixels, and at what share of its length; the gentlest first.
const BENDS = [0, 5, 10, 15, 20, 26, 32, 40, 50, 60, 75, 90].flatMap((size) => [size, -size]).flatMap((aside) => [0.5, 0.2, 0.8].map((along) => ({ aside, along })));

/** Return the points of a quadratic Bézier curve between two pixels. */
function curve(from, to, { aside, along }) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const push = (2 * aside) / (Math.hypot(dx, dy) || 1); // a curve goes half way to its control point
  const control = { x: from.x + along * dx + push * dy, y: from.y + along * dy - push * dx };
  return [...Array(PATH_POINTS).keys()].map((index) => {
    const t = index / (PATH_POINTS - 1);
    const at = (key) => (1 - t) ** 2 * from[key] + 2 * t * (1 - t) * control[key] + t ** 2 * to[key];
    return { x: at("x"), y: at("y") };
  });
}

function distanceToSegment(point, start, end) {
  const [dx, dy] = [end.x - start.x, end.y - start.y];
  const t = Math.min(1, Math.max(0, ((point.x - start.x) * dx + (point.y - start.y) * dy) / (dx * dx + dy * dy || 1)));
  return Math.hypot(start.x + t * dx - point.x, start.y + t * dy - point.y);
}

/** Sum how many pixels too close a path comes to the genes. */
function intrusion(path, genes) {
  const distance = (gene) => Math.min(...path.slice(1).map((end, index) => distanceToSegment(gene, path[index], end)));
  return genes.reduce((sum, gene) => sum + Math.max(0, gene.size / 2 + CLEARANCE - distance(gene)), 0);
}

/** Give each link the straightest `path` that misses the other genes. The unit square is `width` by `height` pixels. */
function routeLinks(nodes, links, { width, height }) {
  const inPixels = ({ x, y, size }) => ({ x: x * width, y: y * height, size });
  const inFrame = ({ x, y }) => x > -20 && x < width + 20 && y > -20 && y < height + 20;
  for (const link of links) {
    const [from, to] = [link.from, link.to].map(inPixels);
    const others = nodes.filter((node) => node !== link.from && node !== link.to).map(inPixels);
    const isMutual = links.some((other) => other.from === link.to && other.to === link.from);
    const shift = isMutual ? MUTUAL_BEND : 0; // the reverse edge sees the sides exchanged
    let best = { cost: Infinity, path: curve(from, to, BENDS[0]) };
    for (const { aside, along } of BENDS) {
      const path = curve(from, to, { aside: aside + shift, along });
      const cost = path.every(inFrame) ? intrusion(path, others) : Infinity;
      if (cost < best.cost) best = { cost, path };
      if (cost === 0) break;
    }
    link.path = [link.from, ...best.path.slice(1, -1).map(({ x, y }) => ({ x: x / width, y: y / height })), link.to];
    link.middle = link.path[(PATH_POINTS - 1) / 2];
  }
}
