//! Whether a text starts with a secret. Encoders differ in which characters they escape, so each may be written in any way.

/// The bytes with which an escape starts.
pub const ESCAPES: [u8; 4] = *b"%\\&+";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    No,
    /// The secret takes this many bytes of the text.
    Whole(usize),
    /// The text ends before it is clear.
    Unfinished,
}

/// The text ends inside an escape.
struct CutShort;

/// What an escape stands for, and its length.
type Escape = Result<Option<(Unit, usize)>, CutShort>;

#[derive(Clone, Copy)]
enum Unit {
    Byte(u8),
    Character(char),
}

/// If `is_all` of the text is there, the result is never [`Match::Unfinished`].
pub fn starts_with(text: &[u8], secret: &[u8], is_all: bool) -> Match {
    let cut_short = if is_all { Match::No } else { Match::Unfinished };
    let mut best = match as_hex_dump(text, secret) {
        Ok(length) => length.map_or(Match::No, Match::Whole),
        Err(CutShort) => cut_short,
    };
    // Only a secret that holds an escape's own first byte can be read in two ways, and so puts anything here.
    let mut other_readings = Vec::new();
    let mut next = Some((text, secret));
    while let Some((rest, wanted)) = next.take().or_else(|| other_readings.pop()) {
        let (Some((first, after)), false) = (rest.split_first(), wanted.is_empty()) else {
            best = best.max(if wanted.is_empty() { Match::Whole(text.len() - rest.len()) } else { cut_short });
            continue;
        };
        next = wanted.strip_prefix(&[*first]).map(|wanted| (after, wanted));
        if !ESCAPES.contains(first) {
            continue;
        }
        for escape in escapes(rest) {
            match escape {
                Err(CutShort) => best = best.max(cut_short),
                Ok(Some((unit, length))) => {
                    let reading = rest.get(length..).zip(unit.strip_from(wanted));
                    other_readings.extend(reading.and_then(|reading| next.replace(reading)));
                }
                Ok(None) => {}
            }
        }
    }
    best
}

impl Unit {
    fn strip_from(self, wanted: &[u8]) -> Option<&[u8]> {
        match self {
            Self::Byte(byte) => wanted.strip_prefix(&[byte]),
            Self::Character(character) => wanted.strip_prefix(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
}

fn escapes(text: &[u8]) -> [Escape; 2] {
    let percent = |at: usize| Ok(hex_at(text, at, 2)?.map(|byte| (Unit::Byte(byte as u8), at + 2)));
    match text {
        // Twice encoded, as in a link that holds another.
        [b'%', b'2', b'5', ..] => [percent(1), percent(3)],
        [b'%', ..] => [percent(1), Ok(None)],
        [b'+', ..] => [Ok(Some((Unit::Byte(b' '), 1))), Ok(None)],
        [b'\\', ..] => [json(text), Ok(None)],
        _ => [markup(text), Ok(None)],
    }
}

fn json(text: &[u8]) -> Escape {
    let unit_at = |at: usize| hex_at(text, at, 4).map(|unit| unit.map(|unit| unit as u16));
    let decoded = |units: &[u16]| char::decode_utf16(units.iter().copied()).next()?.ok().map(Unit::Character);
    Ok(match text.get(1).ok_or(CutShort)? {
        byte @ (b'"' | b'\\' | b'/' | b'\'') => Some((Unit::Byte(*byte), 2)),
        b'u' => match unit_at(2)? {
            Some(high @ 0xD800..0xDC00) => unit_at(8)?.and_then(|low| decoded(&[high, low])).map(|it| (it, 12)),
            unit => unit.and_then(|unit| decoded(&[unit])).map(|it| (it, 6)),
        },
        _ => None,
    })
}

/// A character reference of XML or HTML.
fn markup(text: &[u8]) -> Escape {
    const LONGEST: usize = "&#x10FFFF;".len();
    let name_length =
        text.iter().skip(1).take(LONGEST).take_while(|it| it.is_ascii_alphanumeric() || **it == b'#').count();
    let name = text.get(1..=name_length).and_then(|name| str::from_utf8(name).ok()).unwrap_or_default();
    if *text.get(name_length + 1).ok_or(CutShort)? != b';' {
        return Ok(None);
    }
    let named = [("amp", '&'), ("lt", '<'), ("gt", '>'), ("quot", '"'), ("apos", '\'')];
    let character = match (name.strip_prefix("#x"), name.strip_prefix('#')) {
        (Some(digits), _) => u32::from_str_radix(digits, 16).ok().and_then(char::from_u32),
        (_, Some(digits)) => digits.parse().ok().and_then(char::from_u32),
        _ => named.into_iter().find(|(known, _)| *known == name).map(|(_, character)| character),
    };
    Ok(character.map(|character| (Unit::Character(character), name_length + 2)))
}

/// S3 repeats a canonical request as pairs of hex digits, with spaces between.
fn as_hex_dump(text: &[u8], secret: &[u8]) -> Result<Option<usize>, CutShort> {
    let mut at = 0;
    for byte in secret {
        at += usize::from(at > 0 && text.get(at) == Some(&b' '));
        if hex_at(text, at, 2)? != Some((*byte).into()) {
            return Ok(None);
        }
        at += 2;
    }
    Ok(Some(at))
}

fn hex_at(text: &[u8], start: usize, digits: usize) -> Result<Option<u32>, CutShort> {
    let mut number = 0;
    for at in start..start + digits {
        let Some(digit) = char::from(*text.get(at).ok_or(CutShort)?).to_digit(16) else { return Ok(None) };
        number = number * 16 + digit;
    }
    Ok(Some(number))
}
