import { existsSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { TOP } from "../harness/tools.ts";
import { read } from "../harness/util.ts";

const MANUAL = readdirSync(join(TOP, "docs"), { recursive: true }).filter((name) => name.endsWith(".md"));
const PAGES = ["README.md", "CONTRIBUTING.md", ...MANUAL.map((name) => `docs/${name}`)];

/** In a block of code, a comment looks like a heading. */
const proseOf = (path) => read(path).replace(/^ *```[\s\S]*?^ *```/gm, "");
const captures = (text, pattern) => [...text.matchAll(pattern)].map(([, capture]) => capture);

/** The anchors that GitHub makes of a page's headings. A heading that comes again gets a number. */
function anchorsOf(path) {
  const slugs = captures(proseOf(path), /^#+ (.*)$/gm).map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, "")
      .replaceAll(" ", "-"),
  );
  return slugs.map((slug, index) => {
    const earlier = slugs.slice(0, index).filter((it) => it === slug).length;
    return earlier === 0 ? slug : `${slug}-${earlier}`;
  });
}

function resolves(page, link) {
  const [file, anchor] = link.split("#");
  const target = file ? join(dirname(page), file) : page;
  return existsSync(target) && (anchor === undefined || anchorsOf(target).includes(anchor));
}

test.for(PAGES)("every relative link and anchor in %s resolves", (name) => {
  const page = join(TOP, name);
  const links = captures(proseOf(page), /\]\(([^)\s]+)[^)]*\)/g).filter((link) => !/^[a-z]+:/.test(link));
  expect(links.filter((link) => !resolves(page, link))).toEqual([]);
});

test("every guarantee names a test, and every test file that the page names exists", () => {
  const page = read(TOP, "docs/guarantees.md");
  const cells = captures(page, /^\|.*\| (.*?) *\|$/gm).filter((cell) => !/^(test|-+)$/.test(cell));
  expect(cells).not.toEqual([]);
  expect(cells.filter((cell) => !cell.startsWith("`"))).toEqual([]);

  const fileOf = (name) => (name.startsWith("unit/") ? `test/${name}.test.ts` : `test/system/${name}.test.ts`);
  const inTables = captures(cells.join(), /`(.*?)`/g).map(fileOf);
  const inProse = captures(page, /`(test\/.*?)`/g);
  expect([...inTables, ...inProse].filter((file) => !existsSync(join(TOP, file)))).toEqual([]);
});

test("every file and directory that the architecture names exists", () => {
  const paths = captures(read(TOP, "docs/architecture.md"), /`((?:agent|plugins|cri|lib|scripts|fixtures)\/.*?)`/g);
  expect(paths).not.toEqual([]);
  expect(paths.filter((path) => !existsSync(join(TOP, path)))).toEqual([]);
});
