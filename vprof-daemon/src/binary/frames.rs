//! How to get from a frame to its caller's, by the unwind table.

use gimli::{CfaRule, RegisterRule, UnwindContext, X86_64};

use super::{Address, Binary};

/// Where a frame ends, which is just above its return address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameRule {
    /// `size` counts from `rbp`, and not from `rsp`.
    pub is_from_frame_pointer: bool,
    pub size: i64,
    /// Where the caller's `rbp` is saved, from the frame's end; none if it is still in place.
    pub frame_pointer_at: Option<i64>,
}

impl Binary {
    /// The rule at an instruction, unless it is one that compilers do not make for plain code.
    pub fn frame_rule(&self, address: Address) -> Option<FrameRule> {
        let (entry, section, bases) = self.ranges.unwind_entry(address.0)?;
        let mut context = UnwindContext::new();
        let row = entry
            .unwind_info_for_address(&section, bases, &mut context, address.0)
            .ok()?;
        let CfaRule::RegisterAndOffset {
            register: register @ (X86_64::RSP | X86_64::RBP),
            offset,
        } = *row.cfa()
        else {
            return None;
        };
        let saved = row.registers().find(|(saved, _)| *saved == X86_64::RBP);
        Some(FrameRule {
            is_from_frame_pointer: register == X86_64::RBP,
            size: offset,
            frame_pointer_at: saved.and_then(|(_, rule)| {
                if let RegisterRule::Offset(at) = rule {
                    Some(*at)
                } else {
                    None
                }
            }),
        })
    }
}
