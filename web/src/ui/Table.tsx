import type { ComponentChildren, VNode } from "preact";

/** A table whose first column is text, and the rest numbers. It scrolls when it is long. */
export function Table({ head, children }: { head: string[]; children: ComponentChildren }): VNode {
  return (
    <div class="scroll" tabIndex={0} role="group" aria-label={head[0]}>
      <table>
        <thead>
          <tr>
            {head.map((title) => (
              <th key={title}>{title}</th>
            ))}
          </tr>
        </thead>
        <tbody>{children}</tbody>
      </table>
    </div>
  );
}
