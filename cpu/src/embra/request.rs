//! What generated code can ask for. A request is packed into one word, known at translation.

/// The kinds of request. Some take an operand, known only when the code runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Service {
    /// Interpret this instruction, and come back if all is as before.
    Step,
    /// Interpret from this instruction on.
    Decline,
    /// Go on at this instruction, which had no translation.
    Arrive,
    /// Go on at this instruction, checking each access by itself.
    SplitGroup,
    /// Point the jump that ends at the operand to this instruction, in the page just entered.
    Link,
    /// Give the jump cache's entry for the address in the operand.
    LookUp,
    /// Go on at the address in the operand.
    Leave,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Request {
    pub service: Service,
    /// The instruction's place in the current page.
    pub offset: u16,
    /// How many instructions have been taken from the budget and not executed.
    pub prepaid: u8,
}

impl Request {
    /// A request made between blocks, where the budget is exact.
    pub fn between_blocks(service: Service, offset: u16) -> Self {
        Self { service, offset, prepaid: 0 }
    }

    pub fn pack(self) -> u32 {
        (self.service as u32) << 24 | u32::from(self.prepaid) << 16 | u32::from(self.offset)
    }

    #[inline]
    pub fn unpack(word: u32) -> Self {
        use Service::*;
        const SERVICES: &[Service] = &[Step, Decline, Arrive, SplitGroup, Link, LookUp, Leave];
        let service = SERVICES[word as usize >> 24];
        Self { service, offset: word as u16, prepaid: (word >> 16) as u8 }
    }
}
