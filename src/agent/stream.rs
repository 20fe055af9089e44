//! Picking one command's output out of a port that other bytes also cross.

use serde::{Deserialize, Serialize};

/// One command's standard output or standard error: what lies between two copies of a mark.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Stream {
    #[serde(with = "serde_bytes")]
    mark: Vec<u8>,
    marks_seen: u8,
    /// The last bytes received, if they could be the start of a mark.
    #[serde(with = "serde_bytes")]
    held: Vec<u8>,
}

impl Stream {
    pub fn new(mark: Vec<u8>) -> Self {
        Self { mark, marks_seen: 0, held: Vec::new() }
    }

    /// Whether [`Stream::receive`] could have left it so.
    pub fn is_possible(&self) -> bool {
        self.marks_seen <= 2 && self.held.len() < self.mark.len()
    }

    pub fn has_ended(&self) -> bool {
        self.marks_seen == 2
    }

    /// Takes the next `bytes` from the port, and gives those that are surely the command's.
    pub fn receive(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.held.extend_from_slice(bytes);
        let mut output = Vec::new();
        while !self.has_ended() {
            let could_be_mark =
                |&at: &usize| self.held[at..].iter().zip(&self.mark).all(|(a, b)| a == b);
            let at = (0..self.held.len()).find(could_be_mark).unwrap_or(self.held.len());
            let before = self.held.drain(..at);
            if self.marks_seen == 1 {
                output.extend(before);
            } else {
                drop(before);
            }
            if self.held.len() < self.mark.len() {
                return output;
            }
            self.held.drain(..self.mark.len());
            self.marks_seen += 1;
        }
        self.held.clear();
        output
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_lies_between_the_marks_gets_through_however_it_is_split() {
        let port = b"old\xffM\xffMARK\xff\xffMAR\0new\xff\xffMARKlate\xffMARKlater";
        for size in 1..=port.len() {
            let mut stream = Stream::new(b"\xffMARK".to_vec());
            let output: Vec<u8> = port.chunks(size).flat_map(|part| stream.receive(part)).collect();
            assert_eq!(output, b"\xff\xffMAR\0new\xff", "in parts of {size}");
            assert!(stream.has_ended());
        }
    }
}
