// The report, as vprof-daemon/src/report/model.rs defines and documents it.

/** What the daemon writes into the page. */
export interface Content {
  live: boolean;
  report: Report;
  before: Report | null;
}

export type Steering =
  | { action: "open" | "stop"; node: number }
  | { action: "select"; top_k: number; min_share: number }
  | { action: "focus"; kind: string | null }
  | { action: "pause" | "resume" | "restart" };

export type Interval = [number, number];

export interface Report {
  format: number;
  target: TargetInfo;
  status: Status;
  rounds: number;
  lost: number;
  latency: Latency;
  findings: Finding[];
  statements: Statement[];
  tree: TreeNode;
  verdict: string;
  activity: string;
  paused: boolean;
  started_unix_ms: number;
  duration_ns: number;
  settings: Settings;
  overhead: Overhead;
  losses: Losses;
  timeline: Period[];
  mix: Mix;
  slowest: SlowTransaction[];
  history: Round[];
  modules: Module[];
  symbols: FunctionSymbol[];
  warnings: string[];
}

export interface TargetInfo {
  pid: number;
  kind: string;
  executable: string;
  version: string | null;
}

export type Status = "running" | "converged" | "stopped" | "target-exited";

export interface Latency {
  count: number;
  mean_ns: number;
  stddev_ns: number;
  p50_ns: number;
  p99_ns: number;
  p999_ns: number;
  max_ns: number;
  sum_ns: number;
  time: TimeSplit;
  histogram: Bucket[];
}

export interface Bucket {
  from_ns: number;
  to_ns: number;
  count: number;
}

export interface TimeSplit {
  cpu: number;
  blocked: number;
  runqueue: number;
}

export type FactorKind = "variance" | "body" | "covariance";

export type Nature = "inherent" | "pathological" | "cpu-shortage";

export interface Finding {
  kind: FactorKind;
  functions: string[];
  share: number;
  interval: Interval | null;
  score: number;
  specificity: number;
  paths: CallPath[];
  mean_ns: number;
  time: TimeSplit;
  variance: TimeSplit;
  nature: Nature;
  calls: CallSplit | null;
  waits: Wait[];
  blockers: Blocker[];
  tail_share: number | null;
  transactions: number;
  effective_transactions: number;
  thin_evidence: boolean;
  prediction: Prediction | null;
  advice: Advice | null;
}

export interface CallPath {
  calls: string[];
  share: number;
  node: number;
  sites: Site[];
}

export interface Site {
  module: number;
  address: number;
  file: string | null;
  line: number | null;
  inlined: string[];
}

export interface CallSplit {
  per_transaction: number;
  more_calls: number;
  slower_calls: number;
}

export interface Wait {
  event: string;
  fraction: number;
}

export interface Blocker {
  tid: number;
  process: string;
  statement: string | null;
  transaction_age_ns: number | null;
  client_idle_ns: number | null;
  fraction: number;
}

export interface Prediction {
  stddev_ns: number;
  p99_ns: number;
}

export interface Advice {
  cause: string;
  summary: string;
  changes: Change[];
}

export interface Change {
  action: string;
  price: string;
}

export interface Statement {
  text: string;
  share: number;
  count: number;
  mean_ns: number;
}

export interface Mix {
  between: number;
  within: number;
  kinds: TransactionKind[];
}

export interface TransactionKind {
  id: string;
  statements: string[];
  count: number;
  mean_ns: number;
  stddev_ns: number;
  between: number;
  within: number;
}

export type NodeState = "leaf" | "open" | "retired" | "too-cheap" | "primitive" | "stopped";

export interface TreeNode {
  id: number;
  function: string;
  share: number;
  interval: Interval | null;
  mean_ns: number;
  calls_per_transaction: number;
  time: TimeSplit;
  state: NodeState;
  site: Site | null;
  body: Body | null;
  covariances: Covariance[];
  children: TreeNode[];
}

export interface Body {
  share: number;
  interval: Interval | null;
  mean_ns: number;
  time: TimeSplit;
}

export interface Covariance {
  nodes: [number, number];
  share: number;
  interval: Interval | null;
}

export interface Settings {
  top_k: number;
  min_share: number;
  budget: number | null;
  watch: string[];
  kind: string | null;
}

export interface Overhead {
  estimated: number;
  measured_fraction: number;
  probes: number;
  probes_used: number;
  hits: number;
  hit_ns: number;
  stepped_hit_ns: number;
  daemon_cpu_ns: number;
  first_probes_ns: number;
  slowest_plan_change_ns: number;
  links: string;
}

export interface Losses {
  ring_full: number;
  no_slot: number;
  unfinished: number;
  latency_only: number;
}

export interface Period {
  start_ns: number;
  count: number;
  mean_ns: number;
  stddev_ns: number;
  p50_ns: number;
  p99_ns: number;
  max_ns: number;
}

export interface SlowTransaction {
  at_ns: number;
  tid: number;
  latency_ns: number;
  time: TimeSplit;
  statements: Part[];
  functions: Part[];
  waits: Part[];
}

export interface Part {
  name: string;
  time_ns: number;
}

export interface Round {
  number: number;
  start_ns: number;
  transactions: number;
  probes: number;
  opened: string[];
}

export interface Module {
  path: string;
  build_id: string | null;
  debug_package: string | null;
}

export interface FunctionSymbol {
  name: string;
  module: number;
  address: number;
  inferred: boolean;
  file: string | null;
  line: number | null;
}
