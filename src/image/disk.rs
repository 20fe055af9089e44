//! The disk: an ext4 file system in a sparse file.

use std::fmt::Write;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::ImageError;
use super::error::Context;
use super::tool::{DEBUGFS, MKE2FS};
use crate::cpio::FILE_TIME;

/// What is not in use takes no room on the host.
const SIZE: u64 = 8 << 30;
const BLOCK: usize = 4096;
/// Stands in for what mke2fs would draw at random.
const UUID: &str = "6f727265-7279-4000-8000-000000000001";

/// Stands in for the host's `mke2fs.conf`. Tables are initialised now, or a kernel thread would do
/// it in the middle of a measurement.
const CONFIGURATION: &str = "
[defaults]
    base_features = sparse_super,large_file,filetype,dir_index,ext_attr
    default_mntopts = acl,user_xattr
    blocksize = 4096
    inode_size = 256
    inode_ratio = 16384
    lazy_itable_init = false
[fs_types]
    ext4 = {
        features = has_journal,extent,huge_file,flex_bg,metadata_csum,64bit,dir_nlink,extra_isize
    }
";

const ROOT_INODE: u32 = 2;
/// Those before it, other than the root folder, are the file system's own.
const FIRST_ORDINARY_INODE: u32 = 11;
/// Offsets on the disk of two fields of the superblock.
const INODE_COUNT: u64 = 1024;
const FREE_INODE_COUNT: u64 = 1024 + 0x10;

/// Makes `disk` out of `tree`, using the folder `work`. Every file belongs to root and bears one
/// date, whoever builds it and whenever.
pub fn make(tree: &Path, disk: &Path, work: &Path) -> Result<(), ImageError> {
    let time = ("E2FSPROGS_FAKE_TIME", FILE_TIME.to_string());
    let configuration = work.join("mke2fs.conf");
    fs::write(&configuration, CONFIGURATION).cannot("write", &configuration)?;
    File::create(disk).and_then(|file| file.set_len(SIZE)).cannot("create", disk)?;
    MKE2FS.output(
        (MKE2FS.command()?.env("MKE2FS_CONFIG", configuration).envs([time.clone()]))
            .args(["-q", "-F", "-t", "ext4", "-m", "0", "-U", UUID, "-E"])
            .arg(format!("hash_seed={UUID},no_copy_xattrs"))
            .arg("-d")
            .args([tree, disk]),
    )?;

    let script = work.join("debugfs");
    let last_inode = inodes_in_use(disk).cannot("read", disk)?;
    fs::write(&script, normalising_script(last_inode)).cannot("write", &script)?;
    DEBUGFS.output(DEBUGFS.command()?.envs([time]).args(["-w", "-f"]).args([&script, disk]))?;
    Ok(())
}

/// Copies a disk, leaving its holes as holes.
pub fn copy(from: &Path, to: &Path) -> Result<(), ImageError> {
    let run = || {
        let copy = File::create(to)?;
        copy.set_len(fs::metadata(from)?.len())?;
        each_block(from, |offset, block| copy.write_all_at(block, offset))
    };
    run().cannot("write", to)
}

/// Visits the blocks of a file that are not all zeros, with their offsets.
pub fn each_block(
    path: &Path,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    let mut batch = vec![0; 256 * BLOCK];
    let mut offset = 0;
    while offset < size {
        offset = match lseek(&file, offset as i64, Whence::SeekData) {
            Ok(data) => data as u64 / BLOCK as u64 * BLOCK as u64,
            Err(Errno::ENXIO) => break,
            Err(error) => return Err(error.into()),
        };
        let length = batch.len().min((size - offset) as usize);
        file.read_exact_at(&mut batch[..length], offset)?;
        for block in batch[..length].chunks(BLOCK) {
            if block != &[0; BLOCK][..block.len()] {
                visit(offset, block)?;
            }
            offset += block.len() as u64;
        }
    }
    Ok(())
}

/// mke2fs hands out inodes in order, so this is also the number of the last.
fn inodes_in_use(disk: &Path) -> io::Result<u32> {
    let file = File::open(disk)?;
    let field = |offset| {
        let mut bytes = [0; 4];
        file.read_exact_at(&mut bytes, offset).map(|()| u32::from_le_bytes(bytes))
    };
    Ok(field(INODE_COUNT)? - field(FREE_INODE_COUNT)?)
}

fn normalising_script(last_inode: u32) -> String {
    let mut script = String::new();
    for inode in [ROOT_INODE].into_iter().chain(FIRST_ORDINARY_INODE..=last_inode) {
        for owner in ["uid", "gid"] {
            _ = writeln!(script, "set_inode_field <{inode}> {owner} 0");
        }
        for time in ["atime", "ctime", "mtime"] {
            _ = writeln!(script, "set_inode_field <{inode}> {time} @{FILE_TIME}");
        }
    }
    script
}
