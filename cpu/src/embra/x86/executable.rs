//! Memory that is written through one mapping and executed through another.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::io;
use std::num::NonZeroUsize;
use std::ptr::NonNull;

use nix::sys::mman::{self, MRemapFlags, MapFlags, ProtFlags};

/// Pages that this value alone has mapped.
struct Mapping {
    start: NonNull<c_void>,
    size: usize,
}

// SAFETY: a mapping belongs to the process, not to a thread.
unsafe impl Send for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: every reference into the pages borrows their owner.
        let _ = unsafe { mman::munmap(self.start, self.size) };
    }
}

/// The memory is anonymous, not a file's, because only then does `perf` look up names for it.
pub(super) struct Executable {
    writable: Mapping,
    executable: Mapping,
}

impl Executable {
    pub fn new(size: usize) -> io::Result<Self> {
        let length = NonZeroUsize::new(size).ok_or(io::ErrorKind::InvalidInput)?;
        let sharing = MapFlags::MAP_SHARED | MapFlags::MAP_NORESERVE;
        // SAFETY: both mappings go where there was nothing. Remapping none of a shared mapping
        // leaves it as it is, and maps its pages a second time.
        unsafe {
            let start = mman::mmap_anonymous(None, length, ProtFlags::PROT_READ, sharing)?;
            let writable = Mapping { start, size };
            let second = mman::mremap(start, 0, size, MRemapFlags::MREMAP_MAYMOVE, None)?;
            let executable = Mapping { start: second, size };
            mman::mprotect(start, size, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE)?;
            mman::mprotect(second, size, ProtFlags::PROT_READ | ProtFlags::PROT_EXEC)?;
            Ok(Self { writable, executable })
        }
    }

    /// The address at which the first byte can be executed.
    #[inline]
    pub fn address(&self) -> u64 {
        self.executable.start.as_ptr() as u64
    }

    #[inline]
    pub fn bytes(&mut self) -> &mut [u8] {
        let Mapping { start, size } = self.writable;
        // SAFETY: the pages are mapped, and the other mapping cannot change them.
        unsafe { std::slice::from_raw_parts_mut(start.as_ptr().cast(), size) }
    }
}
