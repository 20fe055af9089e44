//! What guest addresses mean to the software that uses them.
