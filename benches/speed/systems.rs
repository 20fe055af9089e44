//! What the jobs run on: the same Debian packages, for the guest and for the host.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use orrery::board::Software;
use orrery::image;

use crate::{Result, music};

const PACKAGES: [&str; 7] =
    ["base-files", "busybox", "lame", "python3", "sqlite3", "xz-utils", "zlib1g-dev"];
/// On the host, these are the cross compiler built from the same source as the guest's own.
const GUEST_COMPILER: [&str; 2] = ["gcc", "libc6-dev"];
const HOST_COMPILER: [&str; 2] = ["gcc-riscv64-linux-gnu", "libc6-dev-riscv64-cross"];

/// What no job uses, and the guest would spend most of its boot unpacking.
fn is_unused(name: &str) -> bool {
    ["locale", "man", "gconv"].contains(&name)
        || name.ends_with(".a")
        || ["lto1", "lto-dump", "san.so"].iter().any(|part| name.contains(part))
}

/// The systems, ready to run.
pub struct Systems {
    /// The `base` image.
    pub base: Software,
    /// The guest's packages and jobs.
    pub initramfs: PathBuf,
    /// The host's packages and jobs, if they were asked for.
    pub native: Option<PathBuf>,
}

impl Systems {
    /// Packages are fetched once, and kept in Cargo's target folder.
    pub fn prepare(with_native: bool) -> Result<Self> {
        let base = image::obtain("base")?.software();
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("speed");
        fs::create_dir_all(&folder)?;

        let initramfs = folder.join("initramfs");
        let guest = prepare_tree(&folder, "riscv64", &GUEST_COMPILER)?;
        fs::write(&initramfs, image::initramfs(&guest)?)?;

        let host = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
        let native =
            with_native.then(|| prepare_tree(&folder, host, &HOST_COMPILER)).transpose()?;
        Ok(Self { base, initramfs, native })
    }
}

/// Gives a root folder in `folder`, with the packages and the jobs.
fn prepare_tree(folder: &Path, architecture: &str, compiler: &[&str]) -> Result<PathBuf> {
    let packages = [&PACKAGES, compiler].concat();
    let key = blake3::hash(packages.join(" ").as_bytes()).to_hex();
    let tree = folder.join(format!("{architecture}-{key:.8}"));
    if !tree.exists() {
        let work = tempfile::tempdir_in(folder)?;
        let unpacked = work.path().join("tree");
        image::unpack(architecture, &packages, &unpacked)?;
        prune(&unpacked.join("usr"))?;
        fs::create_dir(unpacked.join("bench"))?;
        fs::rename(unpacked, &tree)?;
    }
    fs::write(tree.join("bench/mix.py"), include_str!("guest/mix.py"))?;
    fs::write(tree.join("bench/shop.sql"), include_str!("guest/shop.sql"))?;
    fs::write(tree.join("bench/music.wav"), music::wav())?;
    fs::write(tree.join("init"), include_str!("guest/init"))?;
    fs::set_permissions(tree.join("init"), fs::Permissions::from_mode(0o755))?;
    Ok(tree)
}

fn prune(folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        match (is_unused(&entry.file_name().to_string_lossy()), entry.file_type()?.is_dir()) {
            (true, true) => fs::remove_dir_all(entry.path())?,
            (true, false) => fs::remove_file(entry.path())?,
            (false, true) => prune(&entry.path())?,
            (false, false) => {}
        }
    }
    Ok(())
}
