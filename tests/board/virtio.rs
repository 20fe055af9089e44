//! The virtio transport and its queues, through the entropy device.

use crate::driver::*;
use crate::rig::{AGENT, DISK, ENTROPY, MIB, Plan, RAM, Rig, UART};

const SOURCE: u64 = 2;
const TABLE: u64 = RAM + 16 * MIB;
const ROOM: Buffer = (BUFFERS, 8, WRITE);

fn started() -> (Rig, Ring) {
    let mut rig = Rig::new();
    let [ring] = start(&mut rig, ENTROPY);
    (rig, ring)
}

#[test]
fn each_slot_identifies_its_device() {
    let mut rig = Plan::new().disk(&[0; 512]).build();
    for (base, id) in [(DISK, 2), (ENTROPY, 4), (AGENT, 3)] {
        assert_eq!([0, 4, 8].map(|register| rig.read(base + register, 4)), [0x7472_6976, 2, id]);
        rig.write(base + DEVICE_FEATURES + 4, 4, 1);
        assert_eq!(rig.read(base + DEVICE_FEATURES, 4), 1, "VIRTIO_F_VERSION_1");
        rig.write(base + QUEUE_SELECT, 4, 12);
        assert_eq!(rig.read(base + QUEUE_SIZE_MAX, 4), 0);
    }
}

#[test]
fn a_feature_that_was_not_offered_is_refused() {
    let mut rig = Rig::new();
    rig.write(ENTROPY + DRIVER_FEATURES, 4, 1 << 5);
    rig.write(ENTROPY + STATUS, 4, 3 | FEATURES_OK);
    assert_eq!(rig.read(ENTROPY + STATUS, 4), 3);
}

#[test]
fn entropy_depends_on_the_seed_alone() {
    let draw = |seed| {
        let mut rig = Plan::new().with(|spec| spec.seed = seed).build();
        let [mut ring] = start(&mut rig, ENTROPY);
        [(); 2].map(|()| {
            ring.submit(&mut rig, &[ROOM]);
            rig.number(BUFFERS, 8)
        })
    };
    assert_eq!(draw(7), draw(7));
    assert_ne!(draw(7), draw(8));
    assert_ne!(draw(7)[0], draw(7)[1]);
}

#[test]
fn a_used_buffer_interrupts_until_acknowledged_unless_the_driver_declines() {
    let (mut rig, mut ring) = started();
    ring.submit(&mut rig, &[ROOM]);
    assert_eq!((rig.raised(SOURCE), rig.read(ENTROPY + INTERRUPT_STATUS, 4)), (true, 1));
    rig.write(ENTROPY + INTERRUPT_ACKNOWLEDGE, 4, 1);
    rig.poke(ring.available, &[1, 0]);
    ring.submit(&mut rig, &[ROOM]);
    assert_eq!((rig.raised(SOURCE), rig.number(ring.used + 2, 2)), (false, 2));
}

#[test]
fn the_16_bit_indices_wrap_in_the_middle_of_a_batch() {
    let (mut rig, mut ring) = started();
    for head in 0..7 {
        rig.poke(ring.table + 16 * head, &descriptor((BUFFERS, head as u32 + 1, WRITE), 0));
    }
    for _ in 0..20_000 {
        (0..7).for_each(|head| ring.offer(&mut rig, head));
        ring.notify(&mut rig);
        (0..7).for_each(|head| assert_eq!(ring.take_used(&rig), Some((head, head + 1))));
        assert_eq!(ring.take_used(&rig), None);
    }
}

/// One-byte buffers with a gap after each.
fn scattered(count: u64) -> Vec<Buffer> {
    (0..count).map(|index| (BUFFERS + 2 * index, 1, WRITE)).collect()
}

#[test]
fn a_chain_may_fill_the_queue_or_an_indirect_table() {
    let (mut rig, mut ring) = started();
    ring.submit(&mut rig, &scattered(ENTRIES.into()));
    assert_eq!(ring.take_used(&rig), Some((0, ENTRIES.into())));

    rig.poke(TABLE, &chain(&scattered(5000), 0));
    ring.submit(&mut rig, &[(BUFFERS + MIB, 3, WRITE), (TABLE, 16 * 5000, INDIRECT)]);
    assert_eq!(ring.take_used(&rig), Some((0, 5003)));
    let (filled, gaps): (Vec<_>, Vec<_>) =
        rig.peek(BUFFERS, 10_000).chunks(2).map(|pair| (pair[0], pair[1])).unzip();
    assert!(filled[4990..] != [0; 10] && gaps == [0; 5000]);
}

#[test]
fn a_broken_chain_stops_the_device_until_it_is_reset() {
    let (end, looping) = (RAM + 64 * MIB, descriptor((BUFFERS, 8, WRITE | NEXT), 0));
    let indirect = |len| descriptor((TABLE, len, INDIRECT), 0);
    let cases = [
        ("a loop", looping.clone(), vec![]),
        ("a loop of empty buffers", descriptor((BUFFERS, 0, NEXT), 0), vec![]),
        ("a link outside the table", descriptor((BUFFERS, 8, WRITE | NEXT), ENTRIES), vec![]),
        ("a buffer in a device", chain(&[(UART, 8, WRITE)], 0), vec![]),
        ("a buffer that leaves RAM", chain(&[(end - 4, 8, WRITE)], 0), vec![]),
        ("a buffer that wraps", chain(&[(u64::MAX - 3, 8, WRITE)], 0), vec![]),
        ("more bytes than RAM has", chain(&[(BUFFERS, 60 << 20, WRITE); 2], 0), vec![]),
        ("input after output", chain(&[ROOM, (BUFFERS, 8, 0)], 0), vec![]),
        ("an indirect loop", indirect(0xffff_fff0), looping),
        ("an indirect table in another", indirect(16), indirect(16)),
        ("an empty indirect table", indirect(0), chain(&[ROOM], 0)),
        ("a ragged indirect table", indirect(17), chain(&[ROOM], 0)),
        ("an indirect table outside RAM", descriptor((end, 16, INDIRECT), 0), vec![]),
    ];
    for (name, direct, table) in cases {
        let (mut rig, mut ring) = started();
        rig.poke(ring.table, &direct);
        rig.poke(TABLE, &table);
        ring.offer(&mut rig, 0);
        ring.notify(&mut rig);
        assert!(ring.needs_reset(&mut rig) && rig.raised(SOURCE), "{name}");
        assert_eq!(rig.read(ENTROPY + INTERRUPT_STATUS, 4), 2, "{name}");

        ring.submit(&mut rig, &[ROOM]);
        assert_eq!((ring.take_used(&rig), rig.number(BUFFERS, 8)), (None, 0), "{name}");
        let [mut ring] = start(&mut rig, ENTROPY);
        ring.submit(&mut rig, &[ROOM]);
        assert_eq!(ring.take_used(&rig), Some((0, 8)), "{name}");
    }
}

#[test]
fn an_index_that_runs_ahead_of_the_queue_or_a_bad_size_stops_the_device() {
    let (mut rig, ring) = started();
    rig.poke(ring.available + 2, &(ENTRIES + 1).to_le_bytes());
    ring.notify(&mut rig);
    assert!(ring.needs_reset(&mut rig));
    for size in [0, 3, 1 << 16] {
        rig.write(ENTROPY + STATUS, 4, 0);
        rig.write(ENTROPY + QUEUE_SIZE, 4, size);
        rig.write(ENTROPY + QUEUE_READY, 4, 1);
        assert!(ring.needs_reset(&mut rig), "size {size}");
    }
}

#[test]
fn either_kind_of_reset_leaves_the_registers_as_at_power_on() {
    let registers = |rig: &mut Rig| (0..0x40).map(|word| rig.read(ENTROPY + 4 * word, 4)).collect();
    let fresh: Vec<u64> = registers(&mut Rig::new());
    for reset in [Rig::reset, |rig: &mut Rig| rig.write(ENTROPY + STATUS, 4, 0)] {
        let (mut rig, mut ring) = started();
        ring.submit(&mut rig, &[ROOM]);
        assert_ne!(registers(&mut rig), fresh);
        reset(&mut rig);
        assert_eq!((registers(&mut rig), rig.raised(SOURCE)), (fresh.clone(), false));
        // The old rings are no longer the device's to touch.
        ring.submit(&mut rig, &[ROOM]);
        assert_eq!(rig.number(ring.used + 2, 2), 1);
    }
}

#[test]
fn a_heavy_batch_is_served_over_several_turns() {
    let heavy = [(BUFFERS, 8 << 20, WRITE)];
    let long = [(TABLE, 16 << 16, INDIRECT)];
    for request in [heavy, long] {
        let (mut rig, mut ring) = started();
        rig.poke(TABLE, &chain(&vec![(BUFFERS, 0, WRITE); 1 << 16], 0));
        rig.poke(ring.table, &chain(&request, 0));
        (0..ENTRIES).for_each(|_| ring.offer(&mut rig, 0));
        ring.notify(&mut rig);
        assert!((1..8).contains(&rig.number(ring.used + 2, 2)));
        rig.wait(1_000_000);
        assert_eq!(rig.number(ring.used + 2, 2), u64::from(ENTRIES));
    }
}
