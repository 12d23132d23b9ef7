//! The text of a script, from bytes as editors save them.

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{Error, Result};

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(name: &str, bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess(bytes), 0));
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.unwrap_or_default());
    let (result, _) = decoder.decode_to_string_without_replacement(&bytes[mark..], &mut text, true);
    let valid = match text.find('\0') {
        None if result == DecoderResult::InputEmpty => return Ok(text),
        nul => &text[..nul.unwrap_or(text.len())],
    };
    let line = valid.matches('\n').count() + 1;
    let encoding = encoding.name();
    let hint = match valid.len() < text.len() {
        true => "it has a NUL character; remove that, or save the script with the encoding UTF-8",
        false => "save the script with the encoding UTF-8",
    };
    Err(Error::new(format!("line {line} of {name} is not {encoding} text")).hint(hint))
}

/// SQL is mostly ASCII, of which UTF-16 makes every other byte zero.
fn guess(bytes: &[u8]) -> &'static Encoding {
    let start = &bytes[..bytes.len().min(4096)];
    let zeros = |from| {
        start
            .iter()
            .skip(from)
            .step_by(2)
            .filter(|b| **b == 0)
            .count()
    };
    match (zeros(0), zeros(1)) {
        (even, odd) if even.max(odd) * 8 <= start.len() => UTF_8,
        (even, odd) if even > odd => UTF_16BE,
        _ => UTF_16LE,
    }
}
