//! Who calls a function.
//!
//! The index is a scan for the bytes of calls and long jumps, which is several times quicker than
//! decoding. It may hold false entries, so each answer is checked by decoding its function.

use super::ranges::Range;
use super::{Address, Binary, CallSite, Callee};

/// How much code is read at once.
const CHUNK: u64 = 1 << 20;
/// How far a two-byte jump reaches.
const SHORT_JUMP: u64 = 130;

/// Possible references from one range to an address outside it.
#[derive(Debug, Default)]
pub struct References {
    base: u64,
    /// The target less `base`, and the index of the range that refers to it; sorted.
    pairs: Vec<(u32, u32)>,
}

impl References {
    fn scan(binary: &Binary) -> Self {
        let segments = &binary.file.segments;
        let base = segments.iter().map(|s| s.address).min().unwrap_or(0);
        let end = segments
            .iter()
            .map(|s| s.address + s.size)
            .max()
            .unwrap_or(0);
        let mut pairs = Vec::new();
        binary.each_range(|number, range, code| {
            for (at, window) in code.array_windows::<5>().enumerate() {
                let [opcode, displacement @ ..] = *window;
                let previous = || at.checked_sub(1).map(|at| code[at]);
                let is_branch = match opcode {
                    0xe8 | 0xe9 => true,
                    0x80..=0x8f => previous() == Some(0x0f),
                    0x15 | 0x25 => previous() == Some(0xff),
                    _ => false,
                };
                if !is_branch {
                    continue;
                }
                let next = range.start + at as u64 + 5;
                let target = next.wrapping_add_signed(i32::from_le_bytes(displacement).into());
                if (base..end).contains(&target)
                    && (!range.contains(target) || target == range.start)
                    && let Ok(target) = u32::try_from(target - base)
                {
                    pairs.push((target, number as u32));
                }
            }
        });
        pairs.sort_unstable();
        pairs.dedup();
        pairs.shrink_to_fit();
        Self { base, pairs }
    }
}

impl Binary {
    /// Calls `visit` with the index, extent and bytes of each range.
    pub(super) fn each_range(&self, mut visit: impl FnMut(usize, Range, &[u8])) {
        let (mut chunk, mut chunk_start) = (Vec::new(), 0);
        for (number, &range) in self.ranges.all().iter().enumerate() {
            let size = range.end - range.start;
            if range.end > chunk_start + chunk.len() as u64 {
                chunk_start = range.start;
                chunk = self
                    .file
                    .read_up_to(range.start, size.max(CHUNK))
                    .unwrap_or_default();
            }
            let offset = (range.start - chunk_start) as usize;
            if let Some(code) = chunk.get(offset..offset + size as usize) {
                visit(number, range, code);
            }
        }
    }

    /// The ranges that may call or jump into `from..to`.
    pub(super) fn ranges_referring_to(&self, from: u64, to: u64) -> impl Iterator<Item = Range> {
        let index = self.references.get_or_init(|| References::scan(self));
        let target = |pair: &(u32, u32)| index.base + u64::from(pair.0);
        let rest = &index.pairs[index.pairs.partition_point(|pair| target(pair) < from)..];
        let far = rest.iter().take_while(move |pair| target(pair) < to);
        let near = self.ranges.overlapping(
            from.saturating_sub(SHORT_JUMP),
            to.saturating_add(SHORT_JUMP),
        );
        far.map(|pair| self.ranges.all()[pair.1 as usize])
            .chain(near.iter().copied())
    }

    /// The direct calls and tail calls of `function`, each with the function that makes it.
    pub fn callers(&self, function: Address) -> Vec<(Address, CallSite)> {
        let wanted = |callee: &Callee| *callee == Callee::Direct(function);
        let mut targets = self.imports().leading_to(wanted);
        targets.push(function.0);
        self.sites_calling(&targets, wanted)
    }

    /// The calls of a function in another file, by its raw symbol.
    pub fn import_callers(&self, import: &str) -> Vec<(Address, CallSite)> {
        let wanted =
            |callee: &Callee| matches!(callee, Callee::Import { name, .. } if name == import);
        self.sites_calling(&self.imports().leading_to(wanted), wanted)
    }

    fn sites_calling(
        &self,
        targets: &[u64],
        wanted: impl Fn(&Callee) -> bool,
    ) -> Vec<(Address, CallSite)> {
        let ranges = targets
            .iter()
            .flat_map(|&at| self.ranges_referring_to(at, at.saturating_add(1)));
        let mut functions: Vec<Address> = ranges
            .filter_map(|range| self.function_at(Address(range.start)))
            .collect();
        functions.sort_unstable();
        functions.dedup();
        let mut sites = Vec::new();
        for body in functions
            .into_iter()
            .filter_map(|function| self.body(function))
        {
            for (index, instruction) in body.instructions.iter().enumerate() {
                let target = super::uprobe::branch_target(instruction)
                    .unwrap_or_else(|| instruction.memory_displacement64());
                if targets.contains(&target)
                    && let Some(site) = self
                        .call_site(&body, index)
                        .filter(|site| wanted(&site.callee))
                {
                    sites.push((Address(body.entry), site));
                }
            }
        }
        sites
    }
}
