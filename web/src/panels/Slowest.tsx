import type { VNode } from "preact";
import { duration, shortName } from "../format";
import type { Part, SlowTransaction } from "../report";
import { Card, Empty } from "../ui/Card";
import { Name } from "../ui/Name";
import { ShareBar, shareScale } from "../ui/ShareBar";
import { describeSplit } from "../ui/Split";

function Parts({ title, parts, sql }: { title: string; parts: Part[]; sql?: true }): VNode | null {
  if (parts.length === 0) return null;
  return (
    <div>
      <h3>{title}</h3>
      {parts.map(({ name, time_ns }, index) => (
        <p class="part" key={index}>
          <span>{duration(time_ns)}</span>
          {sql ? <code>{name}</code> : <Name name={name} />}
        </p>
      ))}
    </div>
  );
}

/** The slowest transactions, each opening into its own breakdown. */
export function Slowest({ transactions }: { transactions: SlowTransaction[] }): VNode {
  const scale = shareScale([], Math.max(1, transactions[0]?.latency_ns ?? 0));
  return (
    <Card title="Slowest transactions" hint="open one for its breakdown">
      {transactions.length === 0 && <Empty>None was recorded.</Empty>}
      <div class="scroll">
        {transactions.map((slow) => (
          <details class="slow" key={`${slow.tid} ${slow.at_ns}`}>
            <summary>
              <strong>{duration(slow.latency_ns)}</strong>
              <ShareBar scale={scale} value={slow.latency_ns} time={slow.time} />
              <bdi class="line">
                {[slow.functions[0], slow.waits[0], slow.statements[0]]
                  .flatMap((part) => (part ? shortName(part.name) : []))
                  .join(" · ")}
              </bdi>
              <span class="muted">at {duration(slow.at_ns)}</span>
            </summary>
            <p class="muted">
              Thread {slow.tid}. {describeSplit(slow.time)}
            </p>
            <div class="parts">
              <Parts title="Functions" parts={slow.functions} />
              <Parts title="Waits" parts={slow.waits} />
              <Parts title="Statements" parts={slow.statements} sql />
            </div>
          </details>
        ))}
      </div>
    </Card>
  );
}
