//! Classes and methods, from C++ type information and vtables in the Itanium ABI's layout.
//!
//! A method takes its class from the vtable that holds it, and its name from an exported method
//! in the same slot of a related class.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::pointers::{FOREIGN, Words};
use super::{Basis, Label};
use crate::binary::symbols::Kind;
use crate::binary::{Address, Binary, demangle};

const MAX_SLOTS: usize = 2048;
const MAX_ANCESTORS: usize = 32;
/// Further classes are ignored.
const MAX_CLASSES: usize = 1 << 16;

#[derive(Debug)]
struct Class {
    /// The address of its mangled name.
    name: u64,
    /// The base that shares its vtable.
    base: Option<u64>,
    /// Empty if the vtable was optimised away.
    slots: Vec<u64>,
}

/// Every class with a vtable, and their bases.
#[derive(Debug, Default)]
pub struct Classes {
    /// By the address of their type information.
    all: FxHashMap<u64, Class>,
    /// Each function that has no symbol, with a class and a slot that hold it; sorted.
    holders: Vec<(u64, u64, usize)>,
}

/// Reads type information: its own vtable, its name, and then any bases.
fn class_at(binary: &Binary, words: &Words, address: u64) -> Option<Class> {
    let has_name = |address| {
        let &[vtable, name, ..] = words.from(address) else {
            return None;
        };
        let text = binary.string_at(name).filter(|_| vtable != 0)?;
        let mangled = text.trim_start_matches('*');
        let starts_well = mangled.starts_with(|c: char| c.is_ascii_digit() || "NSZ".contains(c));
        let is_word = mangled
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"_$.".contains(&byte));
        (starts_well && is_word && mangled.len() > 1).then_some(name)
    };
    let name = has_name(address)?;
    let base = match *words.from(address) {
        [_, _, only, ..] if has_name(only).is_some() => Some(only),
        // With several bases: their count, then each with its offset and flags.
        [_, _, count, first, placed, ..]
            if (1..64).contains(&(count >> 32)) && placed & !2 == 0 =>
        {
            has_name(first).map(|_| first)
        }
        _ => None,
    };
    Some(Class {
        name,
        base,
        slots: Vec::new(),
    })
}

impl Classes {
    /// Finds each vtable: a zero offset, a pointer to type information, then pointers to code.
    pub fn scan(binary: &Binary) -> Self {
        let words = Words::read(&binary.file);
        let is_code = |word: u64| {
            word == FOREIGN
                || word != 0 && binary.file.segment_at(word).is_some_and(|s| s.executable)
        };
        let mut classes = FxHashMap::default();
        for section in words.sections() {
            for (at, &[offset, info]) in section.array_windows().enumerate() {
                if offset != 0 || words.from(info).is_empty() || classes.len() >= MAX_CLASSES {
                    continue;
                }
                // An abstract class has zeros for its two destructors.
                let rest = section[at + 2..].iter().copied().take(MAX_SLOTS);
                let mut zeros = 0;
                let mut slots: Vec<u64> = rest
                    .take_while(|&word| {
                        zeros += usize::from(word == 0);
                        is_code(word) || word == 0 && zeros <= 2
                    })
                    .collect();
                slots.truncate(
                    slots
                        .iter()
                        .rposition(|&word| word != 0)
                        .map_or(0, |last| last + 1),
                );
                // Type information in another file's terms may follow, and starts like a slot.
                if slots.last() == Some(&FOREIGN)
                    && section
                        .get(at + 2 + slots.len())
                        .is_some_and(|&next| next != 0)
                {
                    slots.pop();
                }
                if !slots.is_empty()
                    && let Some(class) = class_at(binary, &words, info)
                {
                    classes.insert(info, Class { slots, ..class });
                }
            }
        }
        let mut pending: Vec<u64> = classes.values().filter_map(|class| class.base).collect();
        while let Some(info) = pending.pop() {
            if !classes.contains_key(&info)
                && let Some(class) = class_at(binary, &words, info)
            {
                pending.extend(class.base);
                classes.insert(info, class);
            }
        }
        let mut holders = Vec::new();
        for (&info, class) in &classes {
            let slots = class.slots.iter().enumerate();
            let unnamed = slots.filter(|(_, target)| binary.debug.symbols.at(**target).is_empty());
            holders.extend(unnamed.map(|(slot, &target)| (target, info, slot)));
        }
        holders.sort_unstable();
        Self {
            all: classes,
            holders,
        }
    }

    /// A class, then its bases.
    fn lineage(&self, class: u64) -> impl Iterator<Item = u64> {
        std::iter::successors(Some(class), |class| self.all.get(class)?.base).take(MAX_ANCESTORS)
    }

    fn slots(&self, class: u64) -> &[u64] {
        self.all.get(&class).map_or(&[], |class| &class.slots)
    }

    /// The class that defines `function`, and its slot. Code that is shared has neither.
    fn definer(&self, function: u64) -> Option<(u64, usize)> {
        let rest = &self.holders[self.holders.partition_point(|holder| holder.0 < function)..];
        let holders = &rest[..rest.partition_point(|holder| holder.0 == function)];
        let &(_, first, slot) = holders.first()?;
        let is_common = |&base: &u64| {
            holders
                .iter()
                .all(|&(_, class, at)| at == slot && self.lineage(class).any(|c| c == base))
        };
        let common = self.lineage(first).find(is_common)?;
        self.slots(common)
            .get(slot)
            .is_none_or(|&target| target == function)
            .then_some((common, slot))
    }

    /// What the classes that have the same method in `slot` put there.
    fn overrides(&self, class: u64, slot: usize) -> BTreeSet<u64> {
        let declaring = self
            .lineage(class)
            .filter(|&base| slot < self.slots(base).len())
            .last();
        let declaring = declaring.unwrap_or(class);
        let related = self
            .all
            .iter()
            .filter(|(info, _)| self.lineage(**info).any(|base| base == declaring));
        related
            .filter_map(|(_, class)| class.slots.get(slot).copied())
            .collect()
    }
}

/// The last part of a qualified name.
fn unqualified(name: &str) -> String {
    let name = demangle::without_templates(name);
    name.rsplit("::").next().unwrap_or_default().into()
}

impl Binary {
    fn class_name(&self, class: &Class) -> Option<String> {
        let mangled = self.string_at(class.name)?;
        let name = demangle::plain(&format!("_ZTS{}", mangled.trim_start_matches('*')));
        name.strip_prefix("typeinfo name for ").map(String::from)
    }

    /// The one method name that the symbols at these addresses agree on.
    fn method_name(&self, overrides: BTreeSet<u64>) -> Option<String> {
        let symbols = &self.debug.symbols;
        let mut agreed: Option<BTreeSet<String>> = None;
        for address in overrides.into_iter().filter(|&address| address != 0) {
            let functions = symbols
                .at(address)
                .iter()
                .filter(|symbol| symbol.kind == Kind::Function);
            let methods = functions
                .map(|symbol| symbols.raw_name(symbol))
                .filter(|raw| raw.starts_with("_ZN"));
            let names = methods.map(|raw| unqualified(&demangle::plain(raw)));
            let names: BTreeSet<String> = names
                .map(|name| {
                    if name.starts_with('~') {
                        "~".into()
                    } else {
                        name
                    }
                })
                .collect();
            if !names.is_empty() {
                agreed = Some(agreed.map_or_else(|| names.clone(), |agreed| &agreed & &names));
            }
        }
        agreed.filter(|names| names.len() == 1)?.pop_first()
    }

    /// The class and method, or else the class and slot, of a virtual function.
    pub(super) fn virtual_name(&self, function: Address) -> Option<Label> {
        let classes = self.classes();
        let (info, slot) = classes.definer(function.0)?;
        let class = self.class_name(classes.all.get(&info)?)?;
        Some(
            match self.method_name(classes.overrides(info, slot)).as_deref() {
                Some("~") => {
                    Label::new(Basis::Vtable, format!("{class}::~{}", unqualified(&class)))
                }
                Some(method) => Label::new(Basis::Vtable, format!("{class}::{method}")),
                None => Label::new(Basis::Slot, format!("virtual method {slot} of {class}")),
            },
        )
    }

    /// The virtual functions of the class of that name.
    pub(super) fn methods_of(&self, name: &str) -> Vec<Address> {
        let classes = self.classes().all.values();
        let named = classes.filter(|class| self.class_name(class).as_deref() == Some(name));
        named
            .flat_map(|class| &class.slots)
            .map(|&slot| Address(slot))
            .collect()
    }
}
