//! A list as people paste it into a text area: rules parted by commas or lines, with notes.

/// Each begins a note, which runs to the end of its line.
pub const NOTE_MARKS: [char; 2] = [';', '#'];

/// One line of a list, parted where its note begins.
pub struct Line<'a> {
    /// Counted from 1, as an editor does. `None` if the list has no other line.
    pub number: Option<usize>,
    rules: &'a str,
    /// What follows the first note mark.
    pub note: &'a str,
}

/// The lines of a list, each ended by LF, CRLF or a lone CR.
pub fn lines(list: &str) -> impl Iterator<Item = Line<'_>> {
    let has_several = list.contains(['\n', '\r']);
    list.lines().flat_map(|line| line.split('\r')).zip(1..).map(move |(line, number)| {
        let (rules, note) = line.split_once(NOTE_MARKS).unwrap_or((line, ""));
        Line { number: has_several.then_some(number), rules, note }
    })
}

/// Leaves out empty pieces, and the spaces and byte-order marks around the others.
fn trimmed<'a>(pieces: impl Iterator<Item = &'a str>) -> impl Iterator<Item = &'a str> {
    let is_padding = |c: char| c.is_whitespace() || c == '\u{feff}';
    pieces.map(move |piece| piece.trim_matches(is_padding)).filter(|piece| !piece.is_empty())
}

impl<'a> Line<'a> {
    /// What stands before the note.
    pub fn rules(&self) -> impl Iterator<Item = &'a str> {
        trimmed(self.rules.split(','))
    }
}
