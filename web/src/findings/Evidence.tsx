import type { VNode } from "preact";
import { count, duration, figure, percent, plural } from "../format";
import type { Blocker, Finding, Report } from "../report";
import { Fact } from "../ui/Card";
import { describeSplit, isMeasured } from "../ui/Split";

function BlockerLine({ blocker }: { blocker: Blocker }): VNode {
  const { transaction_age_ns: age, client_idle_ns: idle, statement } = blocker;
  return (
    <p>
      {blocker.process} {percent(blocker.fraction)}{" "}
      <span class="muted">
        (thread {blocker.tid}
        {age !== null && `, ${duration(age)} into its transaction`}
        {idle ? `, ${duration(idle)} of it waiting for its client` : ""})
      </span>
      {statement && (
        <code class="clamp" title={statement}>
          {statement}
        </code>
      )}
    </p>
  );
}

/** Why a finding varies, what and whom it waited for, and how sure that is. */
export function Evidence({ finding, report }: { finding: Finding; report: Report }): VNode {
  const { calls, prediction, waits, blockers, tail_share } = finding;
  return (
    <dl class="facts">
      {waits.length > 0 && (
        <Fact term="Waits for">
          {waits.map(({ event, fraction }) => `${event} ${percent(fraction)}`).join(", ")}
        </Fact>
      )}
      {blockers.length > 0 && (
        <Fact term="Held up by">
          {blockers.map((blocker, index) => (
            <BlockerLine key={index} blocker={blocker} />
          ))}
        </Fact>
      )}
      <Fact term="Time">
        {duration(finding.mean_ns)} a transaction
        {isMeasured(finding.time) && `: ${describeSplit(finding.time)}`}
      </Fact>
      {isMeasured(finding.variance) && (
        <Fact term="Variance">{describeSplit(finding.variance)}</Fact>
      )}
      {calls && (
        <Fact term="Calls">
          {figure(calls.per_transaction)} a transaction; {percent(calls.slower_calls)} of the
          variance is slower calls, {percent(calls.more_calls)} more calls
        </Fact>
      )}
      {tail_share !== null && (
        <Fact term="Tail">{percent(tail_share)} of the extra time above p99</Fact>
      )}
      <Fact term="Evidence">
        {plural(finding.transactions, "transaction")}; in effect,{" "}
        {count(finding.effective_transactions)} carry the variance
        {finding.thin_evidence && <strong>. That is a handful: let it run longer.</strong>}
      </Fact>
      {prediction && (
        <Fact term="If steady">
          std dev {duration(report.latency.stddev_ns)} → <b>{duration(prediction.stddev_ns)}</b>,
          p99 {duration(report.latency.p99_ns)} → <b>{duration(prediction.p99_ns)}</b>{" "}
          <span class="tag">prediction</span>
        </Fact>
      )}
    </dl>
  );
}
