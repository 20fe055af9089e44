//! The `gdb` object. `docs/debugging.md` describes it.

use mlua::{Lua, MultiValue};

use super::arguments::Arguments;
use super::engine::Reply;
use crate::session::Host;

pub fn wait(_: &Lua, host: &mut dyn Host, mut args: Arguments) -> Reply {
    let port = args.index("the port", 1 << u16::BITS)?;
    args.end()?;
    host.session()?.wait_for_gdb(port.map(|port| port as u16))?;
    Ok(MultiValue::new())
}
