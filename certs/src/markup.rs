//! Takes out of a document the markup whose letters and digits are no part of its text.

/// The longest entity that is looked for, such as `&thinsp;` or `&#x2028;`.
const MAX_ENTITY_BYTES: usize = 12;

/// `text` as it is, and then with one more kind of markup taken out each time. Any step may take
/// out too much, as when the text wanted is in a tag's attribute, so try every reading.
pub(crate) fn readings(text: &str) -> impl Iterator<Item = String> {
    let steps: [fn(&str) -> String; 4] = [
        |text| without(text, '&', entity_length),
        |text| without(text, '<', tag_length),
        |text| without(text, '\\', rtf_control_length),
        without_line_numbers,
    ];
    let mut steps = steps.into_iter();
    std::iter::successors(Some(text.to_owned()), move |last| {
        (steps.by_ref().map(|step| step(last))).find(|next| next != last)
    })
}

/// `text` with a space in place of each piece of markup that begins with `opener`. `length` is
/// given the text from there to the next opener, and says how much of that is markup.
fn without(text: &str, opener: char, length: fn(&str) -> Option<usize>) -> String {
    let mut pieces = text.split(opener);
    let mut plain: String = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let rest: Option<&str> = length(piece).and_then(|length| piece.get(length..));
        plain.push(if rest.is_some() { ' ' } else { opener });
        plain.push_str(rest.unwrap_or(piece));
    }
    plain
}

fn entity_length(text: &str) -> Option<usize> {
    let (name, _) = text.split_once(';')?;
    let is_name: bool = name.chars().all(|c| c == '#' || c.is_ascii_alphanumeric());
    (is_name && name.len() + 2 <= MAX_ENTITY_BYTES).then_some(name.len() + 1)
}

fn tag_length(text: &str) -> Option<usize> {
    text.find('>').map(|end| end + 1)
}

/// An RTF control is `'` and two hexadecimal digits, or a word and perhaps a number.
fn rtf_control_length(text: &str) -> Option<usize> {
    if text.starts_with('\'') {
        return Some("'hh".len());
    }
    let number: &str = text.trim_start_matches(|c: char| c.is_ascii_alphabetic());
    let digits: &str = number.strip_prefix('-').unwrap_or(number);
    let rest: &str = digits.trim_start_matches(|c: char| c.is_ascii_digit());
    (number.len() < text.len()).then_some(text.len() - rest.len())
}

/// `text` less the numbers that `cat -n`, `grep -n` or an editor puts before its lines.
fn without_line_numbers(text: &str) -> String {
    let mut plain: String = String::new();
    for line in text.split_inclusive(['\n', '\r']) {
        let number: &str = line.trim_start();
        let rest: &str = number.trim_start_matches(|c: char| c.is_ascii_digit());
        let is_numbered: bool =
            rest.len() < number.len() && !rest.starts_with(|c: char| c.is_ascii_alphabetic());
        plain.push_str(if is_numbered { rest } else { line });
    }
    plain
}
