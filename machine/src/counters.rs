//! Event counts: plain integers, one set a processor. Each is declared here and nowhere else.

use std::ops::{Add, Index, IndexMut, Sub};

macro_rules! counters {
    ($($variant:ident = $name:literal: $meaning:literal,)*) => {
        /// Something that each processor counts.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter {
            $(#[doc = $meaning] $variant,)*
        }

        impl Counter {
            /// Every counter, in the order of the documentation.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The key in results.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// What is counted, as a sentence.
            pub const fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

counters! {
    Instructions = "instructions": "Instructions retired. One that raises an exception does not retire.",
    UserInstructions = "instructions.user": "Instructions retired by applications.",
    KernelInstructions = "instructions.kernel": "Instructions retired by the kernel, in supervisor mode.",
    FirmwareInstructions = "instructions.firmware": "Instructions retired in machine mode.",
    Cycles = "cycles": "Cycles that passed, busy or idle.",
    IdleCycles = "cycles.idle": "Cycles spent waiting for an interrupt.",
    Exceptions = "exceptions": "Exceptions taken, system calls and page faults included.",
    SystemCalls = "exceptions.syscall": "System calls made by applications.",
    PageFaults = "exceptions.page_fault": "Page faults.",
    Interrupts = "interrupts": "Interrupts taken.",
}

/// A value for every [`Counter`]. A region is measured by subtracting two of these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters([u64; Counter::ALL.len()]);

impl Counters {
    /// Each counter with its value.
    pub fn iter(&self) -> impl Iterator<Item = (Counter, u64)> {
        Counter::ALL.iter().copied().zip(self.0)
    }
}

impl Index<Counter> for Counters {
    type Output = u64;

    #[inline]
    fn index(&self, counter: Counter) -> &u64 {
        &self.0[counter as usize]
    }
}

impl IndexMut<Counter> for Counters {
    #[inline]
    fn index_mut(&mut self, counter: Counter) -> &mut u64 {
        &mut self.0[counter as usize]
    }
}

impl Add for Counters {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index].saturating_add(other.0[index])))
    }
}

impl Sub for Counters {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index] - earlier.0[index]))
    }
}
