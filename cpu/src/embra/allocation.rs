//! Lends the host's registers to other guest registers, within one long block.
//!
//! Between blocks the same guest registers are always in the host's, so that any code can jump to
//! any other. That suits most code, but not unrolled arithmetic, which uses every register alike.
//! There the one whose next use is furthest off makes way (Belady's rule).

use super::region::Step;

/// No shorter block could save enough.
const SHORTEST: usize = 12;

/// The costs of an operand in memory. A store is likely to hold up a later load, too.
const LOAD: usize = 1;
const STORE: usize = 2;

/// The saving below which the longer slow paths are not worth making.
const LEAST_SAVING: usize = 8;

const NEVER: usize = usize::MAX;

/// Advice to put a guest register in the `slot`th host register, for the `before`th instruction.
#[derive(Clone, Copy)]
pub(super) struct Loan {
    pub before: usize,
    pub slot: usize,
    pub guest: u8,
}

/// The loans for `steps`, last first, or none if they would not pay. `residents` are the guest
/// registers that the slots hold before and after.
pub(super) fn plan<const SLOTS: usize>(steps: &[Step], residents: [u8; SLOTS]) -> Vec<Loan> {
    if steps.len() < SHORTEST {
        return Vec::new();
    }
    // When each register is next used: from the start, and after each of its uses.
    let mut upcoming = [NEVER; 32];
    let mut uses = vec![[(0, NEVER); 3]; steps.len()];
    for (index, step) in steps.iter().enumerate().rev() {
        let registers = step.instruction.integer_registers();
        uses[index] = registers.map(|register| (register, upcoming[usize::from(register)]));
        registers.into_iter().for_each(|register| upcoming[usize::from(register)] = index);
    }

    let (mut holders, mut dirty) = (residents, [true; SLOTS]);
    let (mut loans, mut cost, mut cost_without) = (Vec::new(), 0, 0);
    for (before, uses) in uses.into_iter().enumerate() {
        for ((guest, next), traffic) in uses.into_iter().zip([LOAD, LOAD, STORE]) {
            if guest == 0 {
                continue;
            }
            cost_without += if residents.contains(&guest) { 0 } else { traffic };
            let mut slot = holders.iter().position(|&holder| holder == guest);
            if slot.is_none() {
                // Of those that are finished with, a resident would have to be loaded again.
                let rank = |&slot: &usize| {
                    (upcoming[usize::from(holders[slot])], holders[slot] != residents[slot])
                };
                slot = (0..SLOTS).max_by_key(rank).filter(|slot| rank(slot).0 > next);
                if let Some(slot) = slot {
                    cost += STORE * usize::from(dirty[slot]);
                    (holders[slot], dirty[slot]) = (guest, false);
                    loans.push(Loan { before, slot, guest });
                }
                cost += if slot.is_some() && traffic == STORE { 0 } else { traffic };
            }
            if let Some(slot) = slot {
                dirty[slot] |= traffic == STORE;
            }
        }
        uses.into_iter().for_each(|(guest, next)| upcoming[usize::from(guest)] = next);
    }

    let lent = (0..SLOTS).filter(|&slot| holders[slot] != residents[slot]);
    cost += lent.map(|slot| LOAD + STORE * usize::from(dirty[slot])).sum::<usize>();
    if cost + LEAST_SAVING > cost_without {
        loans.clear();
    }
    loans.reverse();
    loans
}
