//! Text files in whichever encoding an editor saved them.

/// The text in UTF-8, UTF-16 or UTF-32, with its byte-order mark if it has one. What cannot be
/// decoded becomes U+FFFD.
pub fn decode_text(bytes: &[u8]) -> String {
    // Without a byte-order mark, the first NUL tells: UTF-8 text has none, and in the wide
    // encodings every ASCII character, such as a line end, has one.
    let first_nul = bytes.iter().position(|&byte| byte == 0);
    match (bytes, first_nul) {
        ([0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..], _) => utf32(bytes, u32::from_le_bytes),
        ([0, 0, ..], _) => utf32(bytes, u32::from_be_bytes),
        ([0xff, 0xfe, ..], _) => utf16(bytes, u16::from_le_bytes),
        ([0xfe, 0xff, ..], _) => utf16(bytes, u16::from_be_bytes),
        (_, Some(at)) if is_utf16(bytes, at % 2) => utf16(
            bytes,
            if at % 2 == 1 {
                u16::from_le_bytes
            } else {
                u16::from_be_bytes
            },
        ),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

/// Tells UTF-16 from narrow text with a stray NUL, or with a UTF-16 line appended to it.
fn is_utf16(bytes: &[u8], high: usize) -> bool {
    let units = bytes.as_chunks::<2>().0;
    let is_narrow_line_end = |unit: &[u8; 2]| unit[high] != 0 && unit.contains(&b'\n');
    let is_ascii_pair = |unit: &[u8; 2]| unit.is_ascii() && !unit.contains(&0);
    let narrow_start = units.first().is_some_and(is_ascii_pair);
    bytes.len().is_multiple_of(2) && !(narrow_start && units.iter().any(is_narrow_line_end))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, rest) = bytes.as_chunks();
    let units = units
        .iter()
        .copied()
        .map(unit)
        .chain(rest.first().map(|_| 0xfffd));
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, rest) = bytes.as_chunks();
    let units = units
        .iter()
        .copied()
        .map(unit)
        .chain(rest.first().map(|_| 0xfffd));
    units
        .map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}
