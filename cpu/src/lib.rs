//! Processors.

pub mod riscv;
