//! One line of gitignore, compiled for matching paths as bytes.
//!
//! Glob libraries differ from git in braces, classes and runs of stars, and each difference stores
//! or drops the wrong files. `tests/e2e/sources/excludes.rs` compares this matcher with git's.

use std::sync::Arc;

/// Why [`compile`] gives no glob for a line.
pub(crate) const MATCHES_NOTHING: &str =
    "it has an unfinished [, an unknown [:class:], or an empty, . or .. part";

/// A pattern without braces, matched one path component at a time.
#[derive(Clone, Debug)]
pub(crate) struct Glob {
    segments: Vec<Segment>,
    /// What every matching path ends with. Comparing it rejects nearly all paths at once.
    suffix: Vec<u8>,
    /// It starts at the top, where otherwise it matches a name at any depth.
    pub is_anchored: bool,
    pub is_negated: bool,
    pub is_for_directories: bool,
}

#[derive(Clone, Debug)]
enum Segment {
    /// `**`: any number of components.
    Any,
    Name(Vec<Token>),
}

#[derive(Clone, Debug, PartialEq)]
enum Token {
    Byte(u8),
    /// `?` or `[…]`.
    OneOf(Arc<[bool; 256]>),
    AnyByte,
    Star,
    /// Two or more stars, which equal one unless they are a whole component.
    Stars,
    Slash,
    /// `\/`, which differs only in that `**` before it needs at least one component.
    EscapedSlash,
    /// The parts of `{a,b}`, which are gone once the braces are expanded.
    Open,
    Comma,
    Close,
}

/// The globs that `line` stands for: one for each choice among its braces, and none if git would
/// never match it. Expanding braces uses up `budget`, which counts tokens.
pub(crate) fn compile(line: &str, budget: &mut usize) -> Result<Vec<Glob>, &'static str> {
    let body = line.strip_prefix('!').unwrap_or(line);
    let is_negated = body.len() < line.len();
    let is_for_directories = body.ends_with('/');
    let body = body.strip_suffix('/').unwrap_or(body);
    let is_anchored = body.contains('/');
    let Some(tokens) = lex(body.strip_prefix('/').unwrap_or(body).as_bytes())? else {
        return Ok(Vec::new());
    };
    let glob = |tokens: Vec<Token>| {
        let mut suffix: Vec<u8> = tokens.iter().rev().map_while(Token::byte).collect();
        suffix.reverse();
        Some(Glob {
            segments: segments(&tokens, is_anchored)?,
            suffix,
            is_anchored,
            is_negated,
            is_for_directories,
        })
    };
    Ok(expand(tokens, budget)?
        .into_iter()
        .filter_map(glob)
        .collect())
}

impl Glob {
    /// Whether it matches the entry with these components below the top.
    pub fn matches(&self, path: &[&[u8]], is_directory: bool) -> bool {
        let Some(name) = path.last() else {
            return false;
        };
        if !name.ends_with(&self.suffix) || (self.is_for_directories && !is_directory) {
            return false;
        }
        let path = if self.is_anchored { path } else { &[*name] };
        wildcard_match(
            &self.segments,
            path,
            |segment| matches!(segment, Segment::Any),
            |segment, name| segment.matches(name),
        )
    }

    /// Whether it matches some path that ends with `name`.
    pub fn may_end_with(&self, name: &[u8], is_directory: bool) -> bool {
        name.ends_with(&self.suffix)
            && (is_directory || !self.is_for_directories)
            && self.segments.last().is_some_and(|last| last.matches(name))
    }

    /// The one name that a matching entry can have, if there is only one.
    pub fn only_name(&self) -> Option<Vec<u8>> {
        self.segments.last()?.literal()
    }

    /// The components before the first wildcard, and whether they are the whole glob.
    pub fn literal_prefix(&self) -> (Vec<Vec<u8>>, bool) {
        let prefix: Vec<_> = self.segments.iter().map_while(Segment::literal).collect();
        let is_whole = prefix.len() == self.segments.len();
        (prefix, is_whole)
    }
}

impl Segment {
    fn matches(&self, name: &[u8]) -> bool {
        let Self::Name(tokens) = self else {
            return true;
        };
        wildcard_match(
            tokens,
            name,
            |token| matches!(token, Token::Star | Token::Stars),
            |token, &byte| match token {
                Token::Byte(wanted) => *wanted == byte,
                Token::OneOf(members) => members[usize::from(byte)],
                _ => true,
            },
        )
    }

    fn literal(&self) -> Option<Vec<u8>> {
        match self {
            Self::Any => None,
            Self::Name(tokens) => tokens.iter().map(Token::byte).collect(),
        }
    }
}

impl Token {
    fn byte(&self) -> Option<u8> {
        match self {
            Self::Byte(byte) => Some(*byte),
            _ => None,
        }
    }
}

/// Matches `text` against elements that each take one item, and stars that take any number.
/// Only the latest star is ever retried, so the time is at most the product of the two lengths.
fn wildcard_match<P, T>(
    pattern: &[P],
    text: &[T],
    is_star: impl Fn(&P) -> bool,
    takes: impl Fn(&P, &T) -> bool,
) -> bool {
    let mut in_pattern = 0;
    let mut in_text = 0;
    let mut retry = None;
    while let Some(item) = text.get(in_text) {
        match (pattern.get(in_pattern), retry) {
            (Some(element), _) if is_star(element) => {
                in_pattern += 1;
                retry = Some((in_pattern, in_text));
            }
            (Some(element), _) if takes(element, item) => {
                in_pattern += 1;
                in_text += 1;
            }
            (_, Some((after_star, star_end))) => {
                (in_pattern, in_text) = (after_star, star_end + 1);
                retry = Some((in_pattern, in_text));
            }
            (_, None) => return false,
        }
    }
    pattern[in_pattern..].iter().all(is_star)
}

/// `None` if a class in `text` is malformed, which in git makes a pattern match nothing.
fn lex(text: &[u8]) -> Result<Option<Vec<Token>>, &'static str> {
    let mut tokens = Vec::new();
    // For each brace that is open: its position in `tokens`, and those of its commas.
    let mut open: Vec<(usize, Vec<usize>)> = Vec::new();
    let mut rest = text;
    while let Some(&byte) = rest.split_off_first() {
        let token = match byte {
            b'\\' => match rest.split_off_first() {
                Some(b'/') => Token::EscapedSlash,
                Some(&escaped) => Token::Byte(escaped),
                None => return Err("it ends with a backslash; write \\\\ for a real one"),
            },
            b'/' => Token::Slash,
            b'?' => Token::AnyByte,
            b'*' if rest.starts_with(b"*") => {
                rest = &rest[rest.iter().take_while(|&&next| next == b'*').count()..];
                Token::Stars
            }
            b'*' => Token::Star,
            b'[' => match class(&mut rest)? {
                Some(members) => Token::OneOf(Arc::new(members)),
                None => return Ok(None),
            },
            b'{' => {
                open.push((tokens.len(), Vec::new()));
                Token::Byte(byte)
            }
            b',' => {
                if let Some((_, commas)) = open.last_mut() {
                    commas.push(tokens.len());
                }
                Token::Byte(byte)
            }
            b'}' => match open.pop() {
                Some((start, commas)) if !commas.is_empty() => {
                    tokens[start] = Token::Open;
                    for comma in commas {
                        tokens[comma] = Token::Comma;
                    }
                    Token::Close
                }
                _ => Token::Byte(byte),
            },
            _ => Token::Byte(byte),
        };
        tokens.push(token);
    }
    Ok(Some(tokens))
}

/// Takes what follows a `[` from `rest`. `None` if it has no end, or names an unknown class.
fn class(rest: &mut &[u8]) -> Result<Option<[bool; 256]>, &'static str> {
    let is_negated = matches!(rest.first(), Some(b'!' | b'^'));
    *rest = &rest[usize::from(is_negated)..];
    let whole_length = rest.len();
    let mut members = [false; 256];
    // The member that a `-` would start a range from.
    let mut low = None;
    loop {
        if let Some((name, after)) = named_class(rest) {
            let Some(is_member) = class_test(name) else {
                return Ok(None);
            };
            (0..=u8::MAX)
                .filter(is_member)
                .for_each(|byte| members[usize::from(byte)] = true);
            (*rest, low) = (after, None);
            continue;
        }
        match (*rest, low) {
            ([] | [b'\\'], _) => return Ok(None),
            ([b']', after @ ..], _) if rest.len() < whole_length => {
                *rest = after;
                return Ok(Some(members.map(|is_member| is_member != is_negated)));
            }
            ([b'-', b'\\', high, after @ ..] | [b'-', high, after @ ..], Some(start))
                if rest[1] != b']' =>
            {
                if *high < start {
                    return Err("a range in [ ] runs backwards");
                }
                members[usize::from(start)..=usize::from(*high)].fill(true);
                (*rest, low) = (after, None);
            }
            ([b'\\', member, after @ ..] | [member, after @ ..], _) => {
                members[usize::from(*member)] = true;
                (*rest, low) = (after, Some(*member));
            }
        }
    }
}

/// Splits `[:name:]` from the start of `text`.
fn named_class(text: &[u8]) -> Option<(&[u8], &[u8])> {
    /// Far longer than any name. It keeps a line of `[:[:[:…` from taking quadratic time.
    const MAX_NAME_BYTES: usize = 256;
    let inside = text.strip_prefix(b"[:")?;
    let mut searched = inside.iter().take(MAX_NAME_BYTES);
    let end = searched.position(|&byte| byte == b']')?;
    Some((inside[..end].strip_suffix(b":")?, &inside[end + 1..]))
}

fn class_test(name: &[u8]) -> Option<fn(&u8) -> bool> {
    Some(match name {
        b"alnum" => u8::is_ascii_alphanumeric,
        b"alpha" => u8::is_ascii_alphabetic,
        b"blank" => |byte| b" \t".contains(byte),
        b"cntrl" => u8::is_ascii_control,
        b"digit" => u8::is_ascii_digit,
        b"graph" => u8::is_ascii_graphic,
        b"lower" => u8::is_ascii_lowercase,
        b"print" => |byte| (b' '..=b'~').contains(byte),
        b"punct" => u8::is_ascii_punctuation,
        b"space" => |byte| b" \t\n\r".contains(byte),
        b"upper" => u8::is_ascii_uppercase,
        b"xdigit" => u8::is_ascii_hexdigit,
        _ => return None,
    })
}

/// Every choice among the braces in `tokens`. An empty alternative counts only if all are empty.
fn expand(tokens: Vec<Token>, budget: &mut usize) -> Result<Vec<Vec<Token>>, &'static str> {
    let mut pending = vec![tokens];
    let mut expanded = Vec::new();
    while let Some(tokens) = pending.pop() {
        // The first `Close` ends a group that has no other inside it.
        let close = tokens.iter().position(|token| *token == Token::Close);
        let open_before = |close| tokens[..close].iter().rposition(|it| *it == Token::Open);
        let Some((open, close)) = close.and_then(|close| Some((open_before(close)?, close))) else {
            expanded.push(tokens);
            continue;
        };
        let mut choices: Vec<&[Token]> = tokens[open + 1..close]
            .split(|token| *token == Token::Comma)
            .filter(|choice| !choice.is_empty())
            .collect();
        if choices.is_empty() {
            choices.push(&[]);
        }
        for choice in choices {
            let next = [&tokens[..open], choice, &tokens[close + 1..]].concat();
            *budget = (budget.checked_sub(next.len()))
                .ok_or("its braces stand for too many patterns; use fewer, or [ ] and *")?;
            pending.push(next);
        }
    }
    Ok(expanded)
}

/// `None` if a component is empty, `.` or `..`, as none in a tree is.
fn segments(tokens: &[Token], is_anchored: bool) -> Option<Vec<Segment>> {
    let mut segments = Vec::new();
    let mut end = 0;
    for name in tokens.split(|token| matches!(token, Token::Slash | Token::EscapedSlash)) {
        let separator = tokens.get(end + name.len());
        end += name.len() + 1;
        match name {
            [] | [Token::Byte(b'.')] | [Token::Byte(b'.'), Token::Byte(b'.')] => return None,
            [Token::Stars] if is_anchored => {
                segments.push(Segment::Any);
                // `a/**` is what lies inside `a`, and not `a` itself.
                if separator != Some(&Token::Slash) {
                    segments.push(Segment::Name(vec![Token::Star]));
                }
            }
            name => segments.push(Segment::Name(name.to_vec())),
        }
    }
    Some(segments)
}
