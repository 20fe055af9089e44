//! The names in an ELF file's symbol table.

use std::collections::BTreeMap;

use object::read::elf::ElfFile64;
use object::{Endianness, Object, ObjectSymbol, SymbolKind};
use orrery_machine::VirtAddr;

/// The bytes are not a whole 64-bit ELF file.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct SymbolError(#[from] object::Error);

/// The addresses that a program gives its functions and variables.
#[derive(Clone, Debug, Default)]
pub struct Symbols {
    addresses: BTreeMap<String, VirtAddr>,
}

impl Symbols {
    /// The symbols that a 64-bit ELF file defines; none if it is stripped. Where a name is defined
    /// more than once, a global definition wins.
    pub fn from_elf(bytes: &[u8]) -> Result<Self, SymbolError> {
        let file = ElfFile64::<Endianness>::parse(bytes)?;
        // ELF puts local symbols first, and the last entry of a name is the one that stays.
        let addresses = (file.symbols())
            .filter(|symbol| !symbol.is_undefined() && symbol.kind() != SymbolKind::File)
            .filter_map(|symbol| {
                let name = symbol.name().ok().filter(|name| !name.is_empty())?;
                Some((name.to_owned(), VirtAddr(symbol.address())))
            })
            .collect();
        Ok(Self { addresses })
    }

    /// Where `name` is.
    pub fn address(&self, name: &str) -> Option<VirtAddr> {
        self.addresses.get(name).copied()
    }
}
