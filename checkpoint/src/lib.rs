//! A machine's state in a form that depends on no model, host or history.

mod atomic;
mod digest;

pub use atomic::{AtomicFile, DRAFT_PREFIX};
pub use digest::Digest;
