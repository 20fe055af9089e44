//! Checkpoints and the boot cache, as their users meet them.

mod cache;
mod damage;
mod deltas;
mod fixture;
mod forgery;
mod linux;
mod manual;
mod reader;
mod restoring;
mod saving;
mod small;
#[path = "../guest/support.rs"]
#[doc(hidden)]
pub mod support;
