//! Which instructions the kernel's uprobes take, after `arch/x86/kernel/uprobes.c`.
//!
//! This errs on the side of refusing: one instruction that the kernel refuses fails a whole link.

use iced_x86::{EncodingKind, FlowControl, Instruction, Mnemonic, OpKind};

/// How the kernel runs a probed instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handling {
    Emulated,
    Stepped,
    Refused,
}

/// How the kernel would treat a probe on `instruction`, whose encoding is `bytes`.
pub fn handling(instruction: &Instruction, bytes: &[u8]) -> Handling {
    let is_prefix = |byte: &&u8| matches!(**byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67 | 0xf0 | 0xf2 | 0xf3);
    let (prefixes, opcode) = bytes.split_at(bytes.iter().take_while(is_prefix).count());
    let has = |wanted: &[u8]| prefixes.iter().any(|prefix| wanted.contains(prefix));
    let branches = instruction.flow_control() != FlowControl::Next;
    if instruction.is_invalid()
        || instruction.encoding() != EncodingKind::Legacy
        || instruction.is_privileged()
        || is_slow(instruction)
        || has(&[0x26, 0x2e, 0x36, 0x3e, 0xf0])
        || prefixes.len() > 3
        || branches && has(&[0x64, 0x65, 0x66])
        || has(&[0x67]) && !instruction.is_call_near()
    {
        return Handling::Refused;
    }
    match opcode {
        [0xe8 | 0xe9 | 0xeb | 0x70..=0x7f, ..] | [0x0f, 0x80..=0x8f, ..] => Handling::Emulated,
        [0x90] if prefixes.is_empty() => Handling::Emulated,
        [0x50..=0x57] if matches!(prefixes, [] | [0x41]) => Handling::Emulated,
        // The kernel takes every 0x90 for a nop, though with REX.B it exchanges r8 and rax.
        [0x90] if prefixes != [0x66] => Handling::Refused,
        // Segment loads, and the flags, which hold the trap flag while stepping.
        [0x8e | 0x9c | 0x9d, ..] => Handling::Refused,
        [
            0x0f,
            0x00..=0x0c | 0x30..=0x37 | 0x78 | 0x79 | 0xa1 | 0xa2 | 0xa9 | 0xae | 0xb2,
            ..,
        ] => Handling::Refused,
        [0xc3] => Handling::Stepped,
        _ if instruction.is_call_near_indirect() || instruction.is_jmp_near_indirect() => {
            Handling::Stepped
        }
        _ if branches => Handling::Refused,
        _ => Handling::Stepped,
    }
}

/// Whether the instruction can take long enough to matter, or block.
pub fn is_slow(instruction: &Instruction) -> bool {
    use Mnemonic::{Cpuid, Int, Pause, Syscall, Sysenter, Tpause, Umwait};
    let repeated = instruction.has_rep_prefix() || instruction.has_repne_prefix();
    repeated && instruction.is_string_instruction()
        || matches!(
            instruction.mnemonic(),
            Syscall | Sysenter | Int | Pause | Tpause | Umwait | Cpuid
        )
}

/// The target of a direct call or jump.
pub fn branch_target(instruction: &Instruction) -> Option<u64> {
    (instruction.op0_kind() == OpKind::NearBranch64).then(|| instruction.near_branch64())
}

#[cfg(test)]
mod tests {
    use super::Handling::{Emulated, Refused, Stepped};
    use iced_x86::{Decoder, DecoderOptions};

    #[test]
    fn instructions_are_classed_as_the_kernel_treats_them() {
        let cases: &[(&str, &[u8], _)] = &[
            ("push rbp", &[0x55], Emulated),
            ("push r12", &[0x41, 0x54], Emulated),
            ("nop", &[0x90], Emulated),
            ("call", &[0xe8, 0, 0, 0, 0], Emulated),
            ("addr32 call", &[0x67, 0xe8, 0, 0, 0, 0], Emulated),
            ("bnd jmp", &[0xf2, 0xe9, 0, 0, 0, 0], Emulated),
            ("jne", &[0x0f, 0x85, 0, 0, 0, 0], Emulated),
            ("endbr64", &[0xf3, 0x0f, 0x1e, 0xfa], Stepped),
            ("push 1", &[0x6a, 1], Stepped),
            ("call rax", &[0xff, 0xd0], Stepped),
            ("rep ret", &[0xf3, 0xc3], Stepped),
            (
                "call __tls_get_addr",
                &[0x66, 0x66, 0x48, 0xe8, 0, 0, 0, 0],
                Refused,
            ),
            ("notrack jmp rax", &[0x3e, 0xff, 0xe0], Refused),
            (
                "cs nop",
                &[0x66, 0x2e, 0x0f, 0x1f, 0x84, 0, 0, 0, 0, 0],
                Refused,
            ),
            ("lock inc", &[0xf0, 0xff, 0x00], Refused),
            ("vzeroupper", &[0xc5, 0xf8, 0x77], Refused),
            ("xchg r8, rax", &[0x49, 0x90], Refused),
            ("mov ss, eax", &[0x8e, 0xd0], Refused),
            ("rep stosb", &[0xf3, 0xaa], Refused),
            ("syscall", &[0x0f, 0x05], Refused),
            ("jrcxz", &[0xe3, 0], Refused),
            ("int3", &[0xcc], Refused),
            ("ud2", &[0x0f, 0x0b], Refused),
            ("hlt", &[0xf4], Refused),
        ];
        for (name, bytes, expected) in cases {
            let instruction = Decoder::new(64, bytes, DecoderOptions::NONE).decode();
            assert_eq!(super::handling(&instruction, bytes), *expected, "{name}");
        }
    }
}
