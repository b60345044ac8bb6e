// Bundles the page into one HTML file, which the daemon embeds.

import { createHash } from "node:crypto";
import { existsSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import { buildSync } from "esbuild";

const ASSETS = "../vprof-daemon/assets";
const ICON =
  "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 24 24'><path d='M3 5h18M8 12h13M13 19h8' " +
  "stroke='#d9730d' stroke-width='4.5' stroke-linecap='round'/></svg>";

const { outputFiles, metafile } = buildSync({
  entryPoints: ["src/main.tsx", "src/styles/index.css"],
  outdir: "out",
  bundle: true,
  minify: true,
  write: false,
  metafile: true,
  target: ["chrome123", "firefox120", "safari17.5"],
  loader: { ".woff2": "dataurl" },
  legalComments: "none",
});

function output(extension: string): string {
  const file = outputFiles.find(({ path }) => path.endsWith(extension));
  if (!file) throw new Error(`esbuild wrote no ${extension} file`);
  return file.text.trim();
}

function hash(text: string): string {
  return `'sha256-${createHash("sha256").update(text).digest("base64")}'`;
}

/** The licence of every package that has a file in the bundle. */
function notices(): string {
  const roots = Object.keys(metafile.inputs).flatMap(
    (path) => /^node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? [],
  );
  const notice = (root: string): string => {
    const file = readdirSync(root).find((name) => /^licen[cs]e/i.test(name));
    if (!file) throw new Error(`${root} has no licence file`);
    const text = readFileSync(`${root}/${file}`, "utf8").replaceAll("\r", "").trim();
    return `== ${root.replace("node_modules/", "")} ==\n\n${text}\n`;
  };
  return ["The page includes these works.\n", ...[...new Set(roots)].sort().map(notice)].join("\n");
}

const [script, style, licences] = [output(".js"), output(".css"), notices()];
const policy = [
  "default-src 'none'",
  `script-src ${hash(script)}`,
  `style-src ${hash(style)}`,
  "connect-src 'self'",
  "img-src data:",
  "font-src data:",
  "base-uri 'none'",
  "form-action 'none'",
].join("; ");

/** Leaves an unchanged file alone: cargo may be reading it, and would build the daemon again. */
function writeAsset(name: string, text: string): void {
  const path = `${ASSETS}/${name}`;
  if (!existsSync(path) || readFileSync(path, "utf8") !== text) writeFileSync(path, text);
}

writeAsset("page-licences.txt", licences);
writeAsset(
  "page.html",
  `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="${policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>vprofd</title>
<link rel="icon" href="data:image/svg+xml,${encodeURIComponent(ICON)}">
<style>${style}</style>
</head>
<body>
<noscript>This page needs JavaScript. "vprofd report FILE" gives the same report as text.</noscript>
<div id="app"></div>
<script type="application/json" id="content">null</script>
<script>${script}</script>
<!-- Built from web/ by "npm run build". ${licences.replaceAll(/-{2,}/g, "-")}-->
</body>
</html>
`,
);
