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
    /// The host's packages and jobs.
    pub native: PathBuf,
}

impl Systems {
    /// Packages are fetched once, and kept in Cargo's target folder.
    pub fn prepare(with_native: bool) -> Result<Self> {
        let base = image::obtain("base")?.software();
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("speed");
        fs::create_dir_all(&folder)?;

        let (guest, initramfs) = (folder.join("riscv64"), folder.join("initramfs"));
        prepare_tree("riscv64", &GUEST_COMPILER, &guest)?;
        fs::write(&initramfs, image::initramfs(&guest)?)?;

        let native = folder.join("native");
        if with_native {
            let architecture = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
            prepare_tree(architecture, &HOST_COMPILER, &native)?;
        }
        Ok(Self { base, initramfs, native })
    }
}

fn prepare_tree(architecture: &str, compiler: &[&str], tree: &Path) -> Result<()> {
    if !tree.exists() {
        let work = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let unpacked = work.path().join("tree");
        image::unpack(architecture, &[&PACKAGES, compiler].concat(), &unpacked)?;
        prune(&unpacked.join("usr"))?;
        fs::create_dir(unpacked.join("bench"))?;
        fs::rename(unpacked, tree)?;
    }
    fs::write(tree.join("bench/mix.py"), include_str!("guest/mix.py"))?;
    fs::write(tree.join("bench/shop.sql"), include_str!("guest/shop.sql"))?;
    fs::write(tree.join("bench/music.wav"), music::wav())?;
    fs::write(tree.join("init"), include_str!("guest/init"))?;
    Ok(fs::set_permissions(tree.join("init"), fs::Permissions::from_mode(0o755))?)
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
