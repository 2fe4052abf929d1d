// Chooses which names to show, and where. A name that has no room waits until the reader zooms in.

/** @typedef {{x: number, y: number, width: number, height: number}} Box */

const LABEL_HEIGHT = 16;
const LABEL_LETTERS = 24;

/** The space that is taken. It is indexed by the cells of a grid, so that a large mesh still zooms smoothly. */
class Space {
  /** @type {Map<number, Box[]>} */
  #cells = new Map();

  /** @param {Box} box */
  *#cellsUnder({ x, y, width, height }) {
    for (let column = x >> 6; column <= (x + width) >> 6; column++) {
      for (let row = y >> 6; row <= (y + height) >> 6; row++) {
        const key = column * 65536 + row;
        const cell = this.#cells.get(key) ?? [];
        this.#cells.set(key, cell);
        yield cell;
      }
    }
  }

  /** @param {Box} box */
  take(box) {
    for (const cell of this.#cellsUnder(box)) cell.push(box);
  }

  /** @param {Box} a */
  isFree(a) {
    /** @param {Box} b */
    const overlaps = (b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;
    return ![...this.#cellsUnder(a)].some((cell) => cell.some(overlaps));
  }
}

/** @param {string} name */
function shortened(name) {
  const letters = [...name];
  return letters.length > LABEL_LETTERS ? `${letters.slice(0, LABEL_LETTERS - 1).join("")}…` : name;
}

/**
 * Orders the four sides of a router so that a name hides as few of its links as it can.
 * @param {Point} router
 * @param {Point[]} neighbors
 * @returns {Point[]}
 */
function clearestSides(router, neighbors) {
  const bearings = neighbors.map(({ x, y }) => Math.atan2(y - router.y, x - router.x));
  /** @param {Point} side A name is wide, so it covers a wider angle above or below the router than beside it. */
  const hidden = ({ x, y }) => bearings.filter((to) => x * Math.cos(to) + y * Math.sin(to) > (x ? 0.85 : 0.3)).length;
  return [{ x: 1, y: 0 }, { x: -1, y: 0 }, { x: 0, y: 1 }, { x: 0, y: -1 }].sort((a, b) => hidden(a) - hidden(b));
}

/**
 * Returns a box for each label that has room. Earlier labels choose first.
 * @param {(Point & {radius: number, width: number, sides: Point[], important: boolean})[]} wanted An important label
 *     may cover the markers of unimportant routers.
 * @param {{left: number, right: number}} bounds
 * @returns {(Box | undefined)[]}
 */
function placeLabels(wanted, { left, right }) {
  const [reserved, minor] = [new Space(), new Space()];
  for (const { x, y, radius, important } of wanted) {
    (important ? reserved : minor).take({ x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius });
  }
  return wanted.map(({ x, y, radius, width, sides, important }) => {
    const height = LABEL_HEIGHT;
    const [dx, dy] = [radius + 1 + width / 2, radius + 1 + height / 2];
    const boxes = sides
      .map((side) => ({ x: x + side.x * dx - width / 2, y: y + side.y * dy - height / 2, width, height }))
      .filter((box) => box.x >= left && box.x + width <= right && reserved.isFree(box));
    const box = boxes.find((box) => minor.isFree(box)) ?? (important ? boxes[0] : undefined);
    if (box) reserved.take(box);
    return box;
  });
}

