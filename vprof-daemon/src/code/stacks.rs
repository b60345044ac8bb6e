//! The stacks of blocked threads, as leads: they say which calls to time first, and never a number.

use rustc_hash::FxHashMap;

use super::{Code, MAIN, ModuleId, Place};
use crate::analysis::{Call, FunctionId, Program, SiteId};
use crate::binary::Address;
use crate::target::{blocked_at, read_stack};

const STACK_BYTES: usize = 64 << 10;
const MOST_FRAMES: usize = 128;
const SEARCHED_WORDS: usize = 1024;
const CALL_OPCODE: u8 = 0xe8;
const MOST_STACKS: usize = 512;
/// A call is a lead if this part of the sightings pass through it.
const NOTABLE: f64 = 0.08;
/// Tail calls in a row, which leave no frame, that are seen through.
const TAIL_DEPTH: u32 = 2;
const MOST_TAIL_CALLS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Frame {
    function: FunctionId,
    module: ModuleId,
    /// Where it goes on.
    resumes_at: Address,
}

#[derive(Default)]
pub struct Stacks {
    /// Outermost frame first, and how often each was seen.
    seen: Vec<(Vec<Frame>, f64)>,
    /// A thread at the same stack pointer and instruction is taken to have the same stack.
    by_position: FxHashMap<(u64, u64), usize>,
}

impl Stacks {
    /// Lets newer sightings outweigh those so far.
    pub fn age(&mut self) {
        self.by_position.clear();
        self.seen.iter_mut().for_each(|(_, weight)| *weight /= 2.0);
        self.seen.retain(|&(_, weight)| weight > 0.01);
    }
}

impl Code {
    /// Notes a thread's stack if it is blocked. The thread is neither stopped nor signalled.
    pub fn sight(&mut self, tid: u32) -> Option<()> {
        let position = blocked_at(tid)?;
        let index = match self.stacks.by_position.get(&position) {
            Some(&index) => index,
            None if self.stacks.seen.len() >= MOST_STACKS => return None,
            None => {
                let memory = read_stack(tid, position.0, STACK_BYTES)?;
                let frames = self.unwind(tid, position, &memory);
                // If it has run meanwhile, the memory may be of another stack.
                blocked_at(tid).filter(|&now| now == position)?;
                let seen = &mut self.stacks.seen;
                let index = seen
                    .iter()
                    .position(|(known, _)| *known == frames)
                    .unwrap_or(seen.len());
                seen.extend((index == seen.len()).then_some((frames, 0.0)));
                *self.stacks.by_position.entry(position).or_insert(index)
            }
        };
        self.stacks.seen[index].1 += 1.0;
        Some(())
    }

    fn unwind(
        &mut self,
        tid: u32,
        (bottom, mut instruction): (u64, u64),
        memory: &[u8],
    ) -> Vec<Frame> {
        let word = |address: u64| {
            Some(u64::from_ne_bytes(
                *memory
                    .get(usize::try_from(address.checked_sub(bottom)?).ok()?..)?
                    .first_chunk()?,
            ))
        };
        let (mut stack_pointer, mut frame_pointer, mut frames) = (bottom, None, Vec::new());
        let mut step = || {
            // The byte before, since a call can be a function's last instruction.
            let (module, address) = self.modules.locate(tid, instruction.checked_sub(1)?)?;
            let binary = &self.modules[module].binary;
            let (entry, rule) = (binary.function_at(address)?, binary.frame_rule(address));
            frames.push(Frame {
                function: self.function_at((module, entry)),
                module,
                resumes_at: Address(address.0 + 1),
            });
            let rule = rule?;
            if rule.is_from_frame_pointer && frame_pointer.is_none() {
                // The kernel does not show `rbp`, but it lies just below the return address.
                let mut slots = (stack_pointer..).step_by(8).take(SEARCHED_WORDS);
                let slot = slots.find(|&slot| {
                    word(slot).is_some_and(|to| self.follows_call_of((module, entry), to))
                })?;
                frame_pointer = Some(slot - 8);
            }
            stack_pointer = if rule.is_from_frame_pointer {
                frame_pointer?
            } else {
                stack_pointer
            }
            .checked_add_signed(rule.size)?;
            frame_pointer = rule.frame_pointer_at.map_or(frame_pointer, |at| {
                word(stack_pointer.checked_add_signed(at)?)
            });
            instruction = word(stack_pointer.checked_sub(8)?)?;
            Some(())
        };
        (0..MOST_FRAMES).try_for_each(|_| step());
        frames.reverse();
        frames
    }

    /// Whether a run-time address is just after a direct call of the function at `place`.
    fn follows_call_of(&self, (module, entry): Place, runtime: u64) -> bool {
        let module = &self.modules[module];
        let after = runtime.wrapping_sub(module.bias);
        let mut call = vec![CALL_OPCODE];
        call.extend((entry.0.wrapping_sub(after) as u32).to_le_bytes());
        module
            .binary
            .read(Address(after.wrapping_sub(call.len() as u64)), call.len())
            == Some(call)
    }

    fn is_at(&self, frame: &Frame, site: SiteId) -> bool {
        let site = self.site(site);
        (site.module, site.call.return_address) == (frame.module, frame.resumes_at)
    }

    /// What is left of a stack below the calls of `path`, if it has them all.
    fn below<'a>(&self, mut frames: &'a [Frame], path: &[SiteId]) -> Option<&'a [Frame]> {
        for &site in path.iter().filter(|&&site| !self.site(site).call.tail) {
            frames = &frames[frames.iter().position(|frame| self.is_at(frame, site))? + 1..];
        }
        Some(frames)
    }

    /// The tail calls by which `function` can have become `callee`.
    fn tail_calls_to(&mut self, function: FunctionId, callee: FunctionId, depth: u32) -> Vec<Call> {
        let mut tails = self.calls(function);
        tails.retain(|call| self.site(call.site).call.tail);
        if let Some(&direct) = tails.iter().find(|call| call.callee == Some(callee)) {
            return vec![direct];
        }
        let may_lead_there = |call: Call| match call.callee {
            None => Some(Call {
                callee: Some(callee),
                ..call
            }),
            Some(next) => (depth > 0 && !self.tail_calls_to(next, callee, depth - 1).is_empty())
                .then_some(call),
        };
        tails
            .into_iter()
            .take(MOST_TAIL_CALLS)
            .filter_map(may_lead_there)
            .collect()
    }

    /// The calls that `function` can be in, given the frames from its own down.
    fn leads_in(&mut self, function: FunctionId, frames: &[Frame]) -> Option<Vec<Call>> {
        let own = frames
            .iter()
            .take_while(|frame| frame.function == function)
            .count();
        let next = frames.get(own)?.function;
        let Some(frame) = frames[..own].last() else {
            return Some(self.tail_calls_to(function, next, TAIL_DEPTH));
        };
        let call = self
            .calls(function)
            .into_iter()
            .find(|call| self.is_at(frame, call.site))?;
        Some(vec![Call {
            callee: call.callee.or(Some(next)),
            ..call
        }])
    }

    /// What is left of a stack from the root's frame down, unless it waits for the client.
    fn in_transaction<'a>(&self, frames: &'a [Frame], root: FunctionId) -> Option<&'a [Frame]> {
        let awaits_client =
            |frame: &Frame| frame.module == MAIN && Some(frame.resumes_at) == self.adapter.idle_at;
        let first = frames.iter().position(|frame| frame.function == root)?;
        (!frames.iter().any(awaits_client)).then(|| &frames[first..])
    }

    pub(super) fn find_leads(&mut self, path: &[SiteId], function: FunctionId) -> Vec<Call> {
        let seen = std::mem::take(&mut self.stacks.seen);
        let (mut weights, mut total): (FxHashMap<Call, f64>, f64) = Default::default();
        for (frames, weight) in &seen {
            let frames = if path.is_empty() {
                self.in_transaction(frames, function)
            } else {
                self.below(frames, path)
            };
            let Some(frames) = frames else {
                continue;
            };
            total += weight;
            for call in self.leads_in(function, frames).unwrap_or_default() {
                *weights.entry(call).or_default() += weight;
            }
        }
        self.stacks.seen = seen;
        weights.retain(|_, weight| *weight >= NOTABLE * total);
        for call in weights.keys() {
            if let Some(callee) = call
                .callee
                .filter(|_| self.site(call.site).operand.is_some())
                && let Some((module, address)) = self.place(callee)
            {
                self.note_pointer(callee, address.0.wrapping_add(self.modules[module].bias));
            }
        }
        weights.into_keys().collect()
    }
}
