//! Text files as people really save them.

/// Why a file is not text that can be read without guessing.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not valid {encoding} text; save the file as UTF-8")]
pub struct NotText {
    line: usize,
    encoding: &'static str,
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    // Scripts and recipes start with an ASCII character, so a zero byte gives UTF-16 away.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf8(bytes: &[u8]) -> Result<String, NotText> {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    whole(valid.to_owned(), valid.len() == bytes.len(), "UTF-8")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    let valid: String = char::decode_utf16(units).map_while(Result::ok).collect();
    let complete = valid.encode_utf16().count() * 2 == bytes.len();
    whole(valid, complete, "UTF-16")
}

/// Accepts the `valid` start of a file if it is all of it. No text holds a NUL.
fn whole(valid: String, complete: bool, encoding: &'static str) -> Result<String, NotText> {
    match valid.find('\0').or((!complete).then_some(valid.len())) {
        None => Ok(valid),
        Some(end) => Err(NotText { line: valid[..end].matches('\n').count() + 1, encoding }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let clean = "a = 'é𝄞'\nb = 2\n";
        for mark in ["", "\u{feff}"] {
            for line_end in ["\n", "\r\n", "\r"] {
                let saved = format!("{mark}{}", clean.replace('\n', line_end));
                let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [saved.as_bytes(), &little, &big] {
                    assert_eq!(decode(bytes).as_deref(), Ok(clean), "{bytes:x?}");
                }
            }
        }
    }

    #[test]
    fn what_is_not_text_is_refused_with_its_line() {
        let refused = |line, encoding| Err(NotText { line, encoding });
        assert_eq!(decode(b"one\ncaf\xe9\n"), refused(2, "UTF-8"));
        assert_eq!(decode(b"one\ntwo\n\0"), refused(3, "UTF-8"));
        assert_eq!(decode(b"\xff\xfea\0b"), refused(1, "UTF-16"));
        assert_eq!(decode(b"\xff\xfe\n\0\0\xd8"), refused(2, "UTF-16"));
    }
}
