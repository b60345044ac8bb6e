import type { ComponentChildren, VNode } from "preact";

interface Props {
  title: string;
  hint?: string;
  tools?: ComponentChildren;
  children: ComponentChildren;
}

/** A titled panel. */
export function Card({ title, hint, tools, children }: Props): VNode {
  return (
    <section class="card">
      <header>
        <h2>{title}</h2>
        {hint && <span class="muted">{hint}</span>}
        {tools && <div class="tools">{tools}</div>}
      </header>
      {children}
    </section>
  );
}

/** Stands in for content that there is none of. */
export function Empty({ children }: { children: ComponentChildren }): VNode {
  return <p class="empty">{children}</p>;
}

/** One term of a definition list. */
export function Fact({ term, children }: { term: string; children: ComponentChildren }): VNode {
  return (
    <div>
      <dt>{term}</dt>
      <dd>{children}</dd>
    </div>
  );
}
