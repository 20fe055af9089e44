//! Something for lame to encode: plucked strings, in integers so that every host makes the same.

use std::collections::VecDeque;

use orrery_machine::Random;

const RATE: u32 = 44_100;
const SECONDS: u32 = 15;
const CHANNELS: u32 = 2;
const SAMPLE_BYTES: u32 = 2;
const PLUCKS_PER_SECOND: u32 = 6;
/// A pentatonic scale, in hertz.
const PITCHES: [u32; 10] = [110, 131, 147, 165, 196, 220, 262, 294, 330, 392];

/// A stereo WAV file.
pub fn wav() -> Vec<u8> {
    const PCM: u32 = 1;
    let (frame, samples) = (CHANNELS * SAMPLE_BYTES, samples());
    let pair = |low: u32, high: u32| low | high << 16;
    let format = [pair(PCM, CHANNELS), RATE, RATE * frame, pair(frame, 8 * SAMPLE_BYTES)];
    let format = chunk(b"fmt ", &format.map(u32::to_le_bytes).concat());
    chunk(b"RIFF", &[b"WAVE", &format[..], &chunk(b"data", &samples)].concat())
}

fn chunk(name: &[u8], contents: &[u8]) -> Vec<u8> {
    [name, &(contents.len() as u32).to_le_bytes(), contents].concat()
}

/// A string is a loop of noise that is smoothed each time round (Karplus and Strong's method).
fn samples() -> Vec<u8> {
    let mut random = Random(1);
    let mut strings = PITCHES.map(|pitch| VecDeque::from(vec![0; (RATE / pitch) as usize]));
    let mut bytes = Vec::new();
    for time in 0..RATE * SECONDS {
        if time % (RATE / PLUCKS_PER_SECOND) == 0 {
            let plucked = &mut strings[random.next_u64() as usize % PITCHES.len()];
            plucked.iter_mut().for_each(|level| *level = i32::from(random.next_u64() as i16) / 2);
        }
        let (mut left, mut right) = (0, 0);
        for (place, string) in (0..).zip(&mut strings) {
            let level = string.pop_front().unwrap_or_default();
            string.push_back((level + string[0]) * 498 / 1000);
            left += level * place;
            right += level * (PITCHES.len() as i32 - place);
        }
        bytes.extend([left, right].iter().flat_map(|sum| ((sum / 16) as i16).to_le_bytes()));
    }
    bytes
}
