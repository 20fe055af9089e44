//! Memory systems: models of how long references take. Each is a [`MemoryPort`].
//!
//! [`MemoryPort`]: orrery_machine::MemoryPort

mod instant;

pub use instant::Instant;
