//! How much the host has room for, so that a file is refused before it can exhaust that.

use std::fs;
use std::path::Path;

use crate::Fault;

/// Less memory than this is not worth asking about.
const TRIFLE: u64 = 16 << 20;

/// Refuses to take `needed` bytes of memory if the host says that it has fewer.
pub(crate) fn afford_memory(needed: u64) -> Result<(), Fault> {
    let read = |path: &Path| fs::read_to_string(path).ok();
    afford("memory", needed, (needed > TRIFLE).then(|| free_memory(read)).flatten())
}

/// Likewise for space in the file system of `folder`.
pub(crate) fn afford_space(needed: u64, folder: &Path) -> Result<(), Fault> {
    let system = nix::sys::statvfs::statvfs(folder).ok().filter(|system| system.blocks() > 0);
    let free =
        system.map(|system| system.blocks_available().saturating_mul(system.fragment_size()));
    afford("temporary files", needed, free)
}

fn afford(what: &'static str, needed: u64, free: Option<u64>) -> Result<(), Fault> {
    match free {
        Some(free) if needed > free => Err(Fault::TooLarge { what, needed, free }),
        _ => Ok(()),
    }
}

/// The least of what Linux has available and the limits of this process's control groups.
fn free_memory(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let summary = read("/proc/meminfo".as_ref())?;
    let field = |name| {
        let line = summary.lines().find_map(|line| line.strip_prefix(name))?;
        Some(line.strip_suffix("kB")?.trim().parse::<u64>().ok()? << 10)
    };
    let swap = field("SwapFree:").unwrap_or(0);
    let groups = read("/proc/self/cgroup".as_ref()).unwrap_or_default();
    let own = Path::new(groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or(""));
    let limit = |group| read(&Path::new("/sys/fs/cgroup").join(group).join("memory.max"));
    let limits = own.ancestors().filter_map(|group| limit(group)?.trim().parse().ok());
    Some(limits.fold(field("MemAvailable:")?, u64::min) + swap)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn free_memory_is_the_tightest_limit_plus_swap() {
        let host = |outer: &'static str| {
            free_memory(|path| {
                Some(String::from(match path.to_str()? {
                    "/proc/meminfo" => "MemFree: 1 kB\nMemAvailable:   900 kB\nSwapFree: 2 kB\n",
                    "/proc/self/cgroup" => "0::/outer/inner\n",
                    "/sys/fs/cgroup/outer/inner/memory.max" => "max\n",
                    "/sys/fs/cgroup/outer/memory.max" => outer,
                    _ => return None,
                }))
            })
        };
        assert_eq!((host("max\n"), host("4096\n")), (Some(902 << 10), Some(6 << 10)));
    }
}
