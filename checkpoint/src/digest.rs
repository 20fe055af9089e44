//! A fingerprint of the architectural state.

use std::fmt;

use orrery_machine::Platform;

/// A BLAKE3 hash of registers, RAM and the data that devices store. It is displayed in hex.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Digest(blake3::Hash);

impl Digest {
    /// The digest of `platform` and of each processor's `registers`.
    pub fn of(registers: impl IntoIterator<Item = Vec<u64>>, platform: &Platform) -> Self {
        // Each part is hashed apart, so that no bytes can pass for those of its neighbour.
        let mut whole = blake3::Hasher::new();
        for words in registers {
            let bytes: Vec<u8> = words.into_iter().flat_map(u64::to_le_bytes).collect();
            whole.update(blake3::hash(&bytes).as_bytes());
        }

        // Addresses and contents go separately, since BLAKE3 is fastest on aligned input.
        let (mut addresses, mut contents) = (blake3::Hasher::new(), blake3::Hasher::new());
        let mut batch = Vec::with_capacity(BATCH);
        for (address, bytes) in platform.ram.occupied_pages() {
            addresses.update(&address.0.to_le_bytes());
            batch.extend_from_slice(bytes);
            if batch.len() == BATCH {
                contents.update(&batch);
                batch.clear();
            }
        }
        whole.update(addresses.finalize().as_bytes());
        whole.update(contents.update(&batch).finalize().as_bytes());

        // A device that stores nothing leaves no trace, so a board can gain one and keep its digests.
        for (name, device) in platform.devices() {
            let mut stored = blake3::Hasher::new();
            device.stored_data(&mut |bytes| _ = stored.update(bytes));
            if stored.count() > 0 {
                whole.update(blake3::hash(name.as_bytes()).as_bytes());
                whole.update(stored.finalize().as_bytes());
            }
        }
        Self(whole.finalize())
    }
}

/// Enough bytes to fill the widest vector implementation of the hash.
const BATCH: usize = 64 << 10;

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use orrery_machine::{Frequency, PhysAddr, Ram, Timebase};

    use super::*;

    fn digest(register: u64, writes: &[(u64, u8)]) -> Digest {
        let mut ram = Ram::new(PhysAddr(0), 1 << 20).unwrap();
        for &(address, byte) in writes {
            ram.write(PhysAddr(address), &[byte]).unwrap();
        }
        let platform = Platform::new(ram, Timebase::new(Frequency(1), Frequency(1)), 1);
        Digest::of([vec![register]], &platform)
    }

    #[test]
    fn the_digest_follows_the_state_and_not_the_way_to_it() {
        let reference = digest(1, &[(0x1000, 7)]);
        assert_eq!(digest(1, &[(0x5000, 3), (0x1000, 7), (0x5000, 0)]), reference);
        assert_ne!(digest(2, &[(0x1000, 7)]), reference);
        assert_ne!(digest(1, &[(0x1000, 8)]), reference);
        assert_ne!(digest(1, &[(0x2000, 7)]), reference);
    }
}
