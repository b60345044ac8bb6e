import assert from "node:assert/strict";
import { test } from "node:test";
import { duration, percent, shortName } from "../../src/format";

test("durations take the unit that suits them after rounding", () => {
  const shown = [0, 412, 999_700, 1_234_000, 90e9, 600e9].map(duration).join("|");
  assert.equal(shown.replaceAll("\u00a0", " "), "0|412 ns|1 ms|1.23 ms|90 s|10 min");
});

test("shares may be negative or pass the whole", () => {
  assert.equal([1.23, -0.5, 0.0123, 0.0999, -1e-9].map(percent).join(), "123%,−50%,1.2%,10%,0%");
});

test("only the note on an inferred name is cut", () => {
  assert.equal(shortName("row-lock wait [inferred, mariadbd+0xd1a2b0]"), "row-lock wait");
  assert.equal(shortName("Vec::operator[] [clone]"), "Vec::operator[] [clone]");
});
