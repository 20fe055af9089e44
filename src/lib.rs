//! Orrery, a complete-machine simulator.

pub mod agent;
#[doc(hidden)]
pub mod board;
mod cpio;
mod files;
pub mod simulation;
pub mod text;
