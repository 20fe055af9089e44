//! virtio-console with several named ports: byte streams between the host and guest programs.
//!
//! Linux throws away what arrives for a port that no program has open, so input waits here until
//! the driver says that one has. It announces a close before it empties the port, so all that a
//! close loses is what had already been put in the driver's buffers.

use std::collections::VecDeque;

use orrery_machine::state::{InvalidState, Plain, byte_queue};
use orrery_machine::{Context, Ram};
use serde::{Deserialize, Serialize};

use super::{Backend, Malformed, Queue};

const MULTIPORT: u64 = 1 << 1;

const CONTROL_RECEIVE: usize = 2;
const CONTROL_TRANSMIT: usize = 3;
/// Port 0's pair of queues and the control pair come first.
const FIRST_PORT_QUEUE: usize = 4;

mod event {
    pub const DEVICE_READY: u16 = 0;
    pub const DEVICE_ADD: u16 = 1;
    pub const PORT_READY: u16 = 3;
    pub const PORT_OPEN: u16 = 6;
    pub const PORT_NAME: u16 = 7;
}

/// The most that one request may send, which bounds the host's copy of it.
const MAX_TRANSMIT: u64 = 16 << 20;

/// The console. Port and channel numbers are the same, and start at 1: port 0, which drivers take
/// for a terminal, is never added. The host's end of every port is always connected.
pub struct Console {
    names: Vec<String>,
    state: State,
}

#[derive(Serialize, Deserialize)]
struct State {
    ports: Vec<Port>,
    /// The events still to be sent, with their ports' indices. None is here twice.
    announcements: VecDeque<(usize, u16)>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Port {
    open: bool,
    #[serde(with = "byte_queue")]
    input: VecDeque<u8>,
}

impl Console {
    /// A console whose ports 1, 2 and so on have these names.
    pub fn new(names: Vec<String>) -> Self {
        let ports = vec![Port::default(); names.len()];
        Self { names, state: State { ports, announcements: VecDeque::new() } }
    }

    fn port_index(&self, number: u32) -> Option<usize> {
        (number as usize).checked_sub(1).filter(|&index| index < self.names.len())
    }

    fn announce(&mut self, index: usize, event: u16) {
        if !self.state.announcements.contains(&(index, event)) {
            self.state.announcements.push_back((index, event));
        }
    }

    fn take_control_messages(&mut self, queue: &mut Queue, ram: &mut Ram) -> Result<(), Malformed> {
        while let Some(mut chain) = queue.pop(ram)? {
            let mut message = [0; 8];
            chain.readable.read(ram, &mut message)?;
            queue.complete(ram, chain, 0)?;
            let message = u64::from_le_bytes(message);
            let (port, event, value) = (message as u32, (message >> 32) as u16, message >> 48 != 0);
            match (event, self.port_index(port)) {
                (event::DEVICE_READY, _) if value => {
                    (0..self.names.len()).for_each(|index| self.announce(index, event::DEVICE_ADD));
                }
                // In this order, a program that has found a port by name finds it connected.
                (event::PORT_READY, Some(index)) if value => {
                    self.announce(index, event::PORT_OPEN);
                    self.announce(index, event::PORT_NAME);
                }
                (event::PORT_OPEN, Some(index)) => self.state.ports[index].open = value,
                _ => {}
            }
        }
        Ok(())
    }

    fn send_announcements(&mut self, queue: &mut Queue, ram: &mut Ram) -> Result<(), Malformed> {
        while let Some(&(index, event)) = self.state.announcements.front()
            && let Some(mut chain) = queue.pop(ram)?
        {
            self.state.announcements.pop_front();
            let (port, value) = (index as u32 + 1, 1_u16);
            let name = if event == event::PORT_NAME { self.names[index].as_bytes() } else { &[] };
            let message =
                [&port.to_le_bytes(), &event.to_le_bytes()[..], &value.to_le_bytes(), name];
            let written = chain.writable.write(ram, &message.concat())?;
            queue.complete(ram, chain, written as u64)?;
        }
        Ok(())
    }
}

impl Port {
    fn deliver(&mut self, queue: &mut Queue, ram: &mut Ram) -> Result<(), Malformed> {
        while self.open
            && !self.input.is_empty()
            && let Some(mut chain) = queue.pop(ram)?
        {
            // Both parts, so that where the host's buffer happens to wrap does not show.
            let (front, back) = self.input.as_slices();
            let written = chain.writable.write(ram, front)? + chain.writable.write(ram, back)?;
            queue.complete(ram, chain, written as u64)?;
            self.input.drain(..written);
        }
        Ok(())
    }
}

fn transmit(channel: u32, queue: &mut Queue, context: &mut Context) -> Result<(), Malformed> {
    while let Some(mut chain) = queue.pop(context.ram())? {
        if chain.readable.len() > MAX_TRANSMIT {
            return Err(Malformed("a console request is too long"));
        }
        let mut bytes = vec![0; chain.readable.len() as usize];
        chain.readable.read(context.ram(), &mut bytes)?;
        queue.complete(context.ram(), chain, 0)?;
        if !bytes.is_empty() {
            context.send(channel, &bytes);
        }
    }
    Ok(())
}

impl Backend for Console {
    const KIND: &str = "virtio-console";
    const DEVICE_ID: u32 = 3;
    const FEATURES: u64 = MULTIPORT;
    /// Linux sets a page aside for every entry of every receive queue.
    const QUEUE_SIZE: u16 = 32;

    fn queues(&self) -> usize {
        FIRST_PORT_QUEUE + 2 * self.names.len()
    }

    fn configuration(&self) -> Vec<u8> {
        let columns_and_rows = [0; 4];
        let max_nr_ports = self.names.len() as u32 + 1;
        [columns_and_rows, max_nr_ports.to_le_bytes()].concat()
    }

    fn serve(&mut self, queues: &mut [Queue], context: &mut Context) -> Result<(), Malformed> {
        self.take_control_messages(&mut queues[CONTROL_TRANSMIT], context.ram())?;
        self.send_announcements(&mut queues[CONTROL_RECEIVE], context.ram())?;
        let pairs = queues[FIRST_PORT_QUEUE..].as_chunks_mut().0;
        for ((channel, port), [receive, send]) in (1..).zip(&mut self.state.ports).zip(pairs) {
            port.deliver(receive, context.ram())?;
            transmit(channel, send, context)?;
        }
        Ok(())
    }

    fn state(&self) -> Plain {
        Plain::of(&self.state)
    }

    fn set_state(&mut self, state: &Plain) -> Result<(), InvalidState> {
        let (state, ports) = (state.read::<State>()?, self.names.len());
        let announced = state.announcements.iter().all(|&(index, _)| index < ports);
        InvalidState::unless(announced && state.ports.len() == ports, "it has other ports")?;
        self.state = state;
        Ok(())
    }

    /// Input that waits is the host's, and stays for the next driver.
    fn reset(&mut self) {
        self.state.announcements.clear();
        self.state.ports.iter_mut().for_each(|port| port.open = false);
    }

    fn receive(&mut self, channel: u32, bytes: &[u8]) {
        if let Some(index) = self.port_index(channel) {
            self.state.ports[index].input.extend(bytes);
        }
    }
}
