//! Orrery, a complete-machine simulator.

pub mod agent;
mod cpio;
mod files;
pub mod text;
