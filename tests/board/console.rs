//! The agent's multiport console, driven as Linux drives it.

use crate::driver::*;
use crate::rig::{AGENT, MIB, Rig, noise};

const DEVICE_READY: u16 = 0;
const DEVICE_ADD: u16 = 1;
const PORT_READY: u16 = 3;
const PORT_OPEN: u16 = 6;
const PORT_NAME: u16 = 7;

const CONTROL_IN: usize = 2;
const CONTROL_OUT: usize = 3;
const INBOX: u64 = BUFFERS + MIB;

fn message(port: u32, event: u16, value: u16) -> Vec<u8> {
    [&port.to_le_bytes()[..], &event.to_le_bytes(), &value.to_le_bytes()].concat()
}

struct Guest {
    rig: Rig,
    rings: [Ring; 12],
}

impl Guest {
    fn new() -> Self {
        let mut rig = Rig::new();
        Self { rings: start(&mut rig, AGENT), rig }
    }

    fn send(&mut self, queue: usize, bytes: &[u8]) {
        self.rig.poke(BUFFERS, bytes);
        self.rings[queue].submit(&mut self.rig, &[(BUFFERS, bytes.len() as u32, 0)]);
        assert_eq!(self.rings[queue].take_used(&self.rig), Some((0, 0)));
    }

    fn tell(&mut self, port: u32, event: u16, value: u16) {
        self.send(CONTROL_OUT, &message(port, event, value));
    }

    fn offer(&mut self, queue: usize) {
        self.rings[queue].submit(&mut self.rig, &[(INBOX, 4096, WRITE)]);
    }

    fn collect(&mut self, queue: usize) -> Option<Vec<u8>> {
        let (_, len) = self.rings[queue].take_used(&self.rig)?;
        Some(self.rig.peek(INBOX, len as usize).to_vec())
    }

    fn receive(&mut self, queue: usize) -> Option<Vec<u8>> {
        self.offer(queue);
        self.collect(queue)
    }

    fn host_sends(&mut self, port: u32, bytes: &[u8]) {
        self.rig.platform.input(self.rig.now, self.rig.board.agent(), port, bytes);
    }
}

#[test]
fn four_ports_are_announced_connected_and_named() {
    let mut guest = Guest::new();
    assert_eq!(guest.rig.read(AGENT + CONFIGURATION + 4, 4), 5);
    guest.tell(u32::MAX, DEVICE_READY, 1);
    for port in 1..=4 {
        assert_eq!(guest.receive(CONTROL_IN), Some(message(port, DEVICE_ADD, 1)));
    }
    guest.tell(2, PORT_READY, 1);
    assert_eq!(guest.receive(CONTROL_IN), Some(message(2, PORT_OPEN, 1)));
    let named = [message(2, PORT_NAME, 1), b"orrery.stdout".into()].concat();
    assert_eq!(guest.receive(CONTROL_IN), Some(named));
    assert_eq!(guest.receive(CONTROL_IN), None);
}

#[test]
fn each_port_sends_any_bytes_on_the_channel_of_its_number() {
    let mut guest = Guest::new();
    for port in 1..=4 {
        let bytes = noise(port.into(), 3000);
        guest.send(2 * port as usize + 3, &bytes);
        let output = guest.rig.platform.take_output().unwrap();
        assert!(
            output.device == guest.rig.board.agent() && !guest.rig.board.is_console(output.device)
        );
        assert_eq!((output.channel, output.bytes), (port, bytes));
    }
}

#[test]
fn input_waits_until_the_port_is_open_and_then_arrives_whole() {
    let (mut guest, bytes, queue) = (Guest::new(), noise(1, 100_000), 10);
    guest.host_sends(4, &bytes[..5000]);
    assert_eq!(guest.receive(queue), None);
    guest.tell(4, PORT_OPEN, 1);
    let mut received = guest.collect(queue).unwrap();
    guest.host_sends(4, &bytes[5000..]);
    received.extend(std::iter::from_fn(|| guest.receive(queue)).flatten());
    assert!(received == bytes);

    // The last buffer is still on offer.
    guest.host_sends(4, b"more");
    assert_eq!(guest.collect(queue).unwrap(), b"more");
    guest.tell(4, PORT_OPEN, 0);
    guest.host_sends(4, b"later");
    assert_eq!(guest.receive(queue), None);
}
