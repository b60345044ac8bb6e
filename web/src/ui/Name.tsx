import type { VNode } from "preact";
import { shortName } from "../format";

/** A function's name. One that was inferred is marked, and keeps its address in a tooltip. */
export function Name({ name }: { name: string }): VNode {
  const short = shortName(name);
  return (
    <bdi title={name}>
      {short}
      {short !== name && (
        <>
          {" "}
          <span class="tag">inferred</span>
        </>
      )}
    </bdi>
  );
}
