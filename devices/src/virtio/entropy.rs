//! virtio-rng, fed by a seeded generator so that runs repeat.

use orrery_machine::state::{InvalidState, Plain};
use orrery_machine::{Context, Random};

use super::{Backend, Malformed, Queue};

/// A device may fill less of a buffer than it is offered.
const MAX_BYTES: u64 = 64 << 10;

/// The entropy device. Its whole state is the generator, which runs on through a reset.
pub struct Entropy {
    state: Random,
}

impl Entropy {
    /// A device that hands out what `random` makes.
    pub fn new(random: Random) -> Self {
        Self { state: random }
    }
}

impl Backend for Entropy {
    const KIND: &str = "virtio-rng";
    const DEVICE_ID: u32 = 4;
    const FEATURES: u64 = 0;
    const QUEUE_SIZE: u16 = 64;

    fn state(&self) -> Plain {
        Plain::of(&self.state.0)
    }

    fn set_state(&mut self, state: &Plain) -> Result<(), InvalidState> {
        state.read().map(|word| self.state = Random(word))
    }

    fn queues(&self) -> usize {
        1
    }

    fn configuration(&self) -> Vec<u8> {
        Vec::new()
    }

    fn serve(&mut self, queues: &mut [Queue], context: &mut Context) -> Result<(), Malformed> {
        let (queue, ram) = (&mut queues[0], context.ram());
        while let Some(mut chain) = queue.pop(ram)? {
            let mut bytes = vec![0; chain.writable.len().min(MAX_BYTES) as usize];
            self.state.fill(&mut bytes);
            let written = chain.writable.write(ram, &bytes)?;
            queue.complete(ram, chain, written as u64)?;
        }
        Ok(())
    }
}
