//! Orrery, a complete-machine simulator.

pub mod agent;
#[doc(hidden)]
pub mod board;
#[doc(hidden)]
pub mod cli;
mod config;
mod cpio;
mod files;
pub mod image;
mod lua;
mod results;
mod session;
pub mod simulation;
mod terminal;
pub mod text;
