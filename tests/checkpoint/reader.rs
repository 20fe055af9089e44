//! A second reader and writer of the format, from `docs/formats.md` and none of Orrery's code.

use std::collections::BTreeMap;

use ciborium::Value;

use crate::support::{Check, Scratch};

const HEADER: usize = 96;

/// A file taken apart. The sections and notes in its index are decoded too.
#[derive(Clone)]
pub struct Parts {
    pub version: u32,
    pub frames: Vec<u8>,
    pub index: Value,
}

/// The value at a `path` of keys and places, such as `sets/0/name`.
pub fn at<'a>(value: &'a mut Value, path: &str) -> &'a mut Value {
    path.split('/').fold(value, |value, step| match value {
        Value::Array(items) => &mut items[step.parse::<usize>().unwrap()],
        Value::Map(pairs) => {
            &mut pairs.iter_mut().find(|pair| pair.0 == step.into()).expect(step).1
        }
        other => panic!("{other:?} has no {step}"),
    })
}

pub fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).unwrap();
    bytes
}

pub fn hash(bytes: &[u8]) -> Vec<u8> {
    blake3::hash(bytes).as_bytes().to_vec()
}

/// A header with valid checksums.
pub fn header(version: u32, offset: u64, length: u64, index: &[u8]) -> Vec<u8> {
    let mut bytes = [b"\x89ORRERY\nCKPT".as_slice(), &version.to_le_bytes()].concat();
    bytes.extend(&hash(&bytes)[..16]);
    bytes.extend([offset, length].map(u64::to_le_bytes).concat());
    bytes.extend(hash(index));
    bytes.extend(&hash(&bytes)[..16]);
    bytes
}

fn number(value: &mut Value, path: &str) -> usize {
    at(value, path).as_integer().unwrap().try_into().unwrap()
}

fn bytes(value: &mut Value, path: &str) -> Vec<u8> {
    at(value, path).as_bytes().unwrap().clone()
}

fn edit_plain_data(index: &mut Value, edit: fn(&Value) -> Option<Value>) {
    let maps = index.as_map_mut().into_iter().flatten();
    for (_, map) in maps.filter(|pair| ["sections", "notes"].map(Value::from).contains(&pair.0)) {
        for (_, value) in map.as_map_mut().into_iter().flatten() {
            *value = edit(value).unwrap();
        }
    }
}

impl Parts {
    pub fn of(file: &[u8]) -> Self {
        let offset = u64::from_le_bytes(file[32..40].try_into().unwrap()) as usize;
        let mut index = ciborium::from_reader(&file[offset..]).unwrap();
        edit_plain_data(&mut index, |value| ciborium::from_reader(&**value.as_bytes()?).ok());
        Self { version: 1, frames: file[HEADER..offset].to_vec(), index }
    }

    /// A file whose header and index have valid checksums.
    pub fn to_file(&self) -> Vec<u8> {
        let mut index = self.index.clone();
        edit_plain_data(&mut index, |value| Some(encode(value).into()));
        let index = encode(&index);
        let (offset, length) = ((HEADER + self.frames.len()) as u64, index.len() as u64);
        [header(self.version, offset, length, &index), self.frames.clone(), index].concat()
    }

    /// Passes `visit` each frame's set, entry and bytes.
    pub fn each_frame(&mut self, mut visit: impl FnMut(&str, &mut Value, &[u8])) {
        let mut rest = &self.frames[..];
        for set in at(&mut self.index, "sets").as_array_mut().unwrap() {
            let name = at(set, "name").as_text().unwrap().to_owned();
            for frame in at(set, "frames").as_array_mut().unwrap() {
                let stored = rest.split_off(..number(frame, "length")).unwrap();
                visit(&name, frame, stored);
            }
        }
        assert!(rest.is_empty());
    }

    /// Lays this file's pages over those of its parent, which has the same sets.
    fn apply(&mut self, sets: &mut BTreeMap<String, BTreeMap<usize, Vec<u8>>>) {
        self.each_frame(|name, frame, stored| {
            assert_eq!(hash(stored), bytes(frame, "hash"));
            let first = 512 * number(frame, "group");
            let [held, dropped] = ["held", "dropped"].map(|mask| {
                let mask = bytes(frame, mask);
                Vec::from_iter((0..512).filter(|page| mask[page / 8] >> (page % 8) & 1 == 1))
            });
            let data = match at(frame, "codec").as_text().unwrap() {
                _ if held.is_empty() => Ok(Vec::new()),
                "lz4" => lz4_flex::decompress(stored, 4096 * held.len()).map_err(drop),
                _ => zstd::decode_all(stored).map_err(drop),
            };
            let set = sets.entry(name.to_owned()).or_default();
            let numbers = held.into_iter().map(|page| first + page);
            set.extend(numbers.zip(data.unwrap().chunks(4096).map(Vec::from)));
            dropped.into_iter().for_each(|page| drop(set.remove(&(first + page)).unwrap()));
        });
    }
}

fn contents(pages: &BTreeMap<usize, Vec<u8>>) -> Vec<u8> {
    let mut groups: BTreeMap<usize, ([u8; 64], Vec<u8>)> = BTreeMap::new();
    for (number, page) in pages {
        let (mask, data) = groups.entry(number / 512).or_insert(([0; 64], Vec::new()));
        mask[number % 512 / 8] |= 1 << (number % 8);
        data.extend(page);
    }
    let summary = |(group, (mask, data)): (usize, ([u8; 64], Vec<u8>))| {
        [&(group as u64).to_le_bytes()[..], &mask, &hash(&data)].concat()
    };
    hash(&Vec::from_iter(groups.into_iter().flat_map(summary)))
}

#[test]
fn the_specification_is_enough_to_read_a_delta_and_to_work_out_its_identity() {
    let scratch = Scratch::with_checkpoints();
    let [mut early, mut late] = ["early", "late"].map(|name| Parts::of(&scratch.read(name)));
    assert_eq!(late.to_file(), scratch.read("late"));
    let mut sets = BTreeMap::new();
    early.apply(&mut sets);
    late.apply(&mut sets);
    assert_eq!(sets["disk0"].len(), 8);
    assert!(sets["ram"].values().all(|page| page != &[0; 4096]));

    let sections = ["machine", "state"]
        .map(|name| (name, hash(&encode(at(&mut late.index, &format!("sections/{name}"))))));
    let sets = sets.iter().map(|(name, pages)| (name.as_str(), contents(pages)));
    let parts = sections.into_iter().chain(sets).flat_map(|(name, it)| [hash(name.as_bytes()), it]);
    let identity = blake3::hash(&Vec::from_iter(parts.flatten()));
    assert_eq!(scratch.info("late")["identity"], identity.to_string());
    scratch.command("checkpoint verify late").succeeds();
}
