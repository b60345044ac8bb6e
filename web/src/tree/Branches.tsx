import { scaleLinear } from "d3-scale";
import type { VNode } from "preact";
import type { Row } from "./outline";

/** Pixels; `.row` in tree.css has the same height. */
export const ROW_HEIGHT = 30;
/** Pixels for each level. */
export const INDENT = 18;
/** From a row's left edge to the centre of its knob. */
const KNOB = 12;

const thickness = scaleLinear([0, 1], [1, 7]).clamp(true);

interface Props {
  rows: Row[];
  weights: number[];
  indent: number;
  /** The rows in view. */
  from: number;
  to: number;
}

/** The lines from parents to children, as thick as the child is large. */
export function Branches({ rows, weights, indent, from, to }: Props): VNode {
  const y = (index: number): number => (index + 0.5) * ROW_HEIGHT;
  const passed = new Set<number>();
  const branches = rows.flatMap((row, index) => {
    if (row.parent < 0 || index < from || row.parent >= to) return [];
    // Below the view, one line for each parent is enough.
    if (index >= to && passed.has(row.parent)) return [];
    if (index >= to) passed.add(row.parent);
    const x = KNOB + (row.depth - 1) * indent;
    const bend = Math.min(indent, 12);
    const path = `M${x} ${y(row.parent)}V${y(index) - bend}q0 ${bend} ${bend} ${bend}H${x + indent}`;
    const weight = row.kind === "covariance" ? 0 : Math.abs(weights[index] ?? 0);
    return <path key={row.key} d={path} stroke-width={thickness(weight)} />;
  });
  return (
    <svg class="branches" height={rows.length * ROW_HEIGHT} aria-hidden="true">
      {branches}
    </svg>
  );
}
