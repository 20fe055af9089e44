//! A machine's state in a form that depends on no model, host or history.

mod digest;

pub use digest::Digest;
