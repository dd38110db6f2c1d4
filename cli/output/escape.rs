//! Making users' text safe for a terminal.

/// `text` with whatever a terminal would act on, and bytes that are not UTF-8, spelt out.
pub fn plain(text: impl AsRef<[u8]>) -> String {
    let mut shown = String::new();
    for chunk in text.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            if acts_on_terminal(c) {
                shown.extend(c.escape_default());
            } else {
                shown.push(c);
            }
        }
        shown.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    shown
}

/// `document` on one line. JSON itself would leave some of what a terminal acts on unescaped.
pub fn json_text(document: &serde_json::Value) -> String {
    let mut text = String::new();
    for c in document.to_string().chars() {
        if acts_on_terminal(c) {
            text += &format!("\\u{:04x}", u32::from(c));
        } else {
            text.push(c)
        }
    }
    text
}

fn acts_on_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_a_terminal_acts_on_gets_through() {
        assert_eq!(plain("café 名"), "café 名");
        assert_eq!(plain(b"a\n\x1b[2J\xff"), r"a\n\u{1b}[2J\xff");
        assert_eq!(plain("\u{9b}\u{202e}"), r"\u{9b}\u{202e}");
        assert_eq!(json_text(&"é\n\u{9b}".into()), r#""é\n\u009b""#);
    }
}
