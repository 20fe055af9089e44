//! The `checkpoint` object. `docs/checkpoints.md` describes its calls.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use mlua::{IntoLuaMulti, Lua, MultiValue};

use super::arguments::Arguments;
use super::engine::Reply;
use super::machine;
use crate::checkpoint::Options;
use crate::config::{Kind, Switch};
use crate::session::{End, Host, Run};

pub fn save(lua: &Lua, host: &mut dyn Host, mut args: Arguments) -> Reply {
    let path = path(&mut args)?;
    let given = args.options(&["parent", "standalone"])?;
    args.end()?;
    let text = given.get("standalone").map_or("false", String::as_str);
    let standalone = Switch.parse(text).ok_or_else(|| {
        End::Failure(format!(
            "{}: standalone must be {}, not `{text}`",
            args.call,
            Switch.allowed()
        ))
    })?;
    let options = Options { parent: given.get("parent").map(PathBuf::from), standalone };
    if options.standalone && options.parent.is_some() {
        return Err(End::failure("checkpoint.save: a standalone one has no parent; leave one out"));
    }
    Ok(host.session()?.save_checkpoint(&path, &options)?.to_string().into_lua_multi(lua)?)
}

pub fn restore(lua: &Lua, run: &mut Run, mut args: Arguments) -> Reply {
    let path = path(&mut args)?;
    args.end()?;
    let seed = run.settings().resolve().seed;
    run.restore(&path)?;
    machine::follow_seed(lua, seed, run.settings())?;
    Ok(MultiValue::new())
}

fn path(args: &mut Arguments) -> Result<PathBuf, End> {
    let path = args.bytes("the path")?;
    if path.is_empty() {
        return Err(End::Failure(format!("{}: the path is empty", args.call)));
    }
    Ok(OsString::from_vec(path).into())
}
