// Exporting a run's samples: the server writes the file, and we follow its progress.

import { get, send } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { failure, runPath } from "./runs-parts.js";

const FORMATS = { csv: "CSV", parquet: "Parquet", mdf4: "MDF4" };
const POLL_MS = 300;

export function exporter(runId) {
  const status = h("div", { class: "row export-status", role: "status" });
  const buttons = Object.entries(FORMATS).map(([format, title]) =>
    h("button", { type: "button", onclick: () => begin(format, title) }, `Export ${title}`),
  );

  async function begin(format, title) {
    buttons.forEach((each) => (each.disabled = true));
    try {
      await follow(await send("POST", `/api${runPath(runId)}/exports`, { format }), title);
    } catch (error) {
      fill(status, failure({ message: `The export failed: ${error.message}` }));
    }
    buttons.forEach((each) => (each.disabled = false));
  }

  async function follow({ id }, title) {
    const path = `/api/exports/${encodeURIComponent(id)}`;
    while (status.isConnected) {
      const { done, total, ready, error } = await get(path);
      if (error) throw new Error(error.message ?? error);
      if (ready) return offer(`${path}/file`, title);
      const percent = total ? Math.floor((100 * done) / total) : 0;
      const bar = h("progress", { max: 100, value: percent, "aria-label": "Export" });
      fill(status, `Writing ${title}`, bar, `${percent} %`);
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    }
  }

  function offer(href, title) {
    const link = h("a", { href, download: "" }, "Download it again");
    fill(status, `✓ The ${title} file is ready.`, link);
    link.click();
  }

  return { buttons, status };
}
