// Three linked slices of a map on its anatomy. drawing/viewer.py writes the data.

const MISSING = -32768;
const PLANES = [[1, 2], [0, 2], [0, 1]]; // for each pane, the axes that run right and up
const ZOOM = 3;
let sharedTemplate;

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

const anatomies = new Map();
async function readAnatomy(id) {
  const anatomy = JSON.parse(new TextDecoder().decode(await unpack(document.getElementById(id).textContent)));
  return { ...anatomy, labels: new Uint16Array((await unpack(anatomy.labels)).buffer) };
}

class Viewer {
  async start(root) {
    const map = (this.map = JSON.parse(root.dataset.map));
    const shared = root.dataset.backdrop === "template";
    if (shared) sharedTemplate ??= unpack(document.getElementById("template").textContent);
    this.grey = await (shared ? sharedTemplate : unpack(root.dataset.backdrop));
    this.values = new Int16Array((await unpack(map.values)).buffer);
    this.survives = map.survives && (await unpack(map.survives));
    this.colours = await unpack(map.colours);
    const id = root.dataset.anatomy;
    if (id && !anatomies.has(id)) anatomies.set(id, readAnatomy(id));
    this.anatomy = await anatomies.get(id);
    this.root = root;
    this.panes = [...root.querySelectorAll("canvas")];
    this.fields = [...root.querySelectorAll("input[type=number]")];
    this.threshold = root.querySelector("input[type=checkbox]");
    if (this.threshold) this.threshold.checked = this.survives.includes(1);

    this.panes.forEach((pane, axis) => this.connect(pane, ...PLANES[axis]));
    this.threshold?.addEventListener("change", () => this.draw());
    root.querySelector("button").addEventListener("click", () => this.goTo(map.peak));
    for (const field of this.fields) field.addEventListener("change", () => this.goTo(this.fields.map((f) => +f.value)));
    this.goTo(map.peak);
    root.classList.add("ready");
  }

  connect(pane, right, up) {
    const size = this.map.size;
    [pane.width, pane.height] = [size[right] * ZOOM, size[up] * ZOOM];
    pane.style.flex = `${size[right]} 1 0`;
    const follow = (event) => {
      if (!(event.buttons & 1)) return;
      const box = pane.getBoundingClientRect();
      this.cursor[right] = ((event.clientX - box.left) / box.width) * size[right] - 0.5;
      this.cursor[up] = ((box.bottom - event.clientY) / box.height) * size[up] - 0.5;
      this.draw();
    };
    pane.addEventListener("pointerdown", follow);
    pane.addEventListener("pointermove", follow);
    pane.addEventListener("keydown", (event) => {
      const move = { ArrowLeft: [right, -1], ArrowRight: [right, 1], ArrowDown: [up, -1], ArrowUp: [up, 1] }[event.key];
      if (!move) return;
      event.preventDefault();
      this.cursor[move[0]] += move[1];
      this.draw();
    });
  }

  goTo(millimetres) {
    this.cursor = millimetres.map((value, axis) => (value - this.map.origin[axis]) / this.map.step);
    this.draw();
  }

  // The index of the map's voxel under a point of the anatomy, or -1 where it has no value.
  voxelAt(point) {
    const index = this.indexIn(this.map, point);
    return index < 0 || this.values[index] === MISSING ? -1 : index;
  }

  // The index of a grid's voxel under a point of the anatomy, or -1 outside the grid.
  indexIn({ toVoxel, shape }, point) {
    const { origin, step } = this.map;
    const x = origin[0] + step * point[0], y = origin[1] + step * point[1], z = origin[2] + step * point[2];
    let index = 0;
    for (let axis = 0; axis < 3; axis++) {
      const row = toVoxel[axis];
      const position = Math.round(row[0] * x + row[1] * y + row[2] * z + row[3]);
      if (position < 0 || position >= shape[axis]) return -1;
      index = index * shape[axis] + position;
    }
    return index;
  }

  draw() {
    const { size, origin, step, unit } = this.map;
    this.cursor = this.cursor.map((value, axis) => Math.min(Math.max(Math.round(value), 0), size[axis] - 1));
    this.panes.forEach((pane, axis) => this.drawPane(pane, axis));
    this.fields.forEach((field, axis) => (field.value = +(origin[axis] + step * this.cursor[axis]).toFixed(1)));
    const voxel = this.voxelAt(this.cursor);
    const decimals = Math.max(0, Math.ceil(-Math.log10(unit)) - 2);
    const value = voxel < 0 ? "no value" : (this.values[voxel] * unit).toFixed(decimals).replace("-", "−");
    this.root.querySelector("output").value = `${this.root.dataset.label || "Value"}: ${value}`;
    if (this.anatomy) {
      const { labels, names, source } = this.anatomy;
      const name = names[labels[this.indexIn(this.anatomy, this.cursor)] - 1] || "No label here";
      this.root.querySelector(".anatomy").textContent = source ? `${name} (${source})` : name;
    }
  }

  slice(axis) {
    const { size, unit, limits: [low, high] } = this.map;
    const [right, up] = PLANES[axis];
    const image = new ImageData(size[right], size[up]);
    const point = [...this.cursor];
    const thresholded = this.threshold?.checked;
    for (let pixel = 0; pixel < image.width * image.height; pixel++) {
      point[right] = pixel % image.width;
      point[up] = image.height - 1 - Math.floor(pixel / image.width);
      const grey = this.grey[(point[0] * size[1] + point[1]) * size[2] + point[2]];
      const voxel = this.voxelAt(point);
      const shown = voxel >= 0 && (!thresholded || this.survives[voxel]);
      const share = shown ? Math.min(Math.max((this.values[voxel] * unit - low) / (high - low), 0), 1) : 0;
      const colour = 4 * Math.round(255 * share);
      const alpha = !shown ? 0 : thresholded ? 1 : this.colours[colour + 3] / 255;
      for (let channel = 0; channel < 3; channel++) {
        image.data[4 * pixel + channel] = alpha * this.colours[colour + channel] + (1 - alpha) * grey;
      }
      image.data[4 * pixel + 3] = grey ? 255 : 255 * alpha;
    }
    return image;
  }

  drawPane(pane, axis) {
    const image = this.slice(axis);
    const small = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
    small.getContext("2d").putImageData(image, 0, 0);
    const pen = pane.getContext("2d");
    pen.clearRect(0, 0, pane.width, pane.height);
    pen.drawImage(small, 0, 0, pane.width, pane.height);
    const [right, up] = PLANES[axis];
    pen.fillStyle = "#7fd6ffb0";
    pen.fillRect((this.cursor[right] + 0.5) * ZOOM - 1, 0, 2, pane.height);
    pen.fillRect(0, pane.height - (this.cursor[up] + 0.5) * ZOOM - 1, pane.width, 2);
    pen.fillStyle = "#a9b1c1";
    pen.font = "20px sans-serif";
    pen.fillText(axis ? "L" : "P", 4, 22);
    pen.fillText(axis ? "R" : "A", pane.width - 20, 22);
  }
}

if ("DecompressionStream" in window) {
  for (const root of document.querySelectorAll(".viewer")) new Viewer().start(root);
}
