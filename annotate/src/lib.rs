//! What guest addresses mean to the software that uses them.

mod symbols;

pub use symbols::{SymbolError, Symbols};
