//! The RISC-V architecture, defined once for every processor model.

pub mod instruction;
