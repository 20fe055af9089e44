//! Orrery, a complete-machine simulator.

pub mod agent;
mod cpio;
mod files;
pub mod simulation;
pub mod text;
