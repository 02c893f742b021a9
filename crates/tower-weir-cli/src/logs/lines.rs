//! Splits text into lines, in bounded memory.
//!
//! A JSON record counts as a line of its own, whether it takes many lines or shares one, and whether
//! or not it is in an array. So an export is streamed as any other log is.

use std::io::{self, BufRead};

/// The rest of a longer line is passed over. Servers refuse request heads long before this.
const LONGEST_LINE: usize = 64 * 1024;

pub(super) struct Lines {
    reader: Box<dyn BufRead>,
    line: Vec<u8>,
    /// The number of the line that the reader is in.
    number: u64,
    /// The spaces and tabs that have been passed over in that line.
    indent: usize,
    is_in_array: bool,
}

pub(super) struct Line<'a> {
    /// Where it starts, counted from 1.
    pub(super) number: u64,
    /// The line without its ending, or the start of one that is too long.
    pub(super) bytes: &'a [u8],
    pub(super) is_too_long: bool,
}

/// How far a JSON value has been read.
#[derive(Default)]
struct Nesting {
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
    is_complete: bool,
}

impl Lines {
    pub(super) fn new(reader: Box<dyn BufRead>) -> Self {
        Self {
            reader,
            line: Vec::new(),
            number: 1,
            indent: 0,
            is_in_array: false,
        }
    }

    /// Returns the next line that is not blank. It ends at LF, CRLF, CR or the end of the text.
    pub(super) fn next(&mut self) -> io::Result<Option<Line<'_>>> {
        self.line.clear();
        let Some(first) = self.find_start()? else {
            return Ok(None);
        };
        let number = self.number;
        match first {
            b'{' => self.read_object()?,
            b'"' if self.is_in_array => {
                self.read_json(&mut Nesting::default())?;
                if let Ok(text) = serde_json::from_slice::<String>(&self.line) {
                    self.line = text.trim_ascii_end().into();
                }
            }
            _ => self.read_text()?,
        }
        Ok(Some(Line {
            number,
            bytes: &self.line,
            is_too_long: self.line.len() > LONGEST_LINE,
        }))
    }

    /// Passes over what stands between two lines or records, and returns the next one's first byte.
    fn find_start(&mut self) -> io::Result<Option<u8>> {
        loop {
            match self.peek()? {
                Some(b'\n' | b'\r') => self.end_line()?,
                Some(b' ' | b'\t') => self.skip_indent()?,
                // Joined files have byte-order marks inside, and a truncated one has a hole.
                Some(b',' | b'\0' | 0xef | 0xbb | 0xbf) => self.reader.consume(1),
                Some(b']') => {
                    self.reader.consume(1);
                    self.is_in_array = false;
                }
                Some(b'[') => {
                    self.reader.consume(1);
                    // Lines of text start with a bracket too, before a time or a container's name.
                    if !matches!(self.peek()?, Some(..=b' ' | b'{' | b'"' | b']')) {
                        self.line.push(b'[');
                        return Ok(Some(b'['));
                    }
                    self.is_in_array = true;
                }
                first => return Ok(first),
            }
        }
    }

    fn read_object(&mut self) -> io::Result<()> {
        let (mut nesting, own_indent) = (Nesting::default(), self.indent);
        self.read_json(&mut nesting)?;
        while !nesting.is_complete {
            self.end_line()?;
            self.skip_indent()?;
            // A record that was cut short must not swallow those that follow it.
            let goes_on = self.indent > own_indent
                || matches!(self.peek()?, Some(..=b' ' | b'"' | b'}' | b']'));
            if nesting.is_in_string || !goes_on {
                return Ok(());
            }
            self.read_json(&mut nesting)?;
        }
        self.read_until(|bytes| bytes.iter().position(|byte| !b" \t".contains(byte)))?;
        match self.peek()? {
            Some(b',' | b']' | b'{' | 0xef) => Ok(()),
            // The braces may have held only a prefix, such as a log shipper's labels.
            _ => self.read_text(),
        }
    }

    /// Reads to the end of the value or of the line.
    fn read_json(&mut self, nesting: &mut Nesting) -> io::Result<()> {
        self.read_until(|bytes| bytes.iter().position(|&byte| !nesting.takes(byte)))
    }

    fn read_text(&mut self) -> io::Result<()> {
        self.read_until(|bytes| memchr::memchr2(b'\n', b'\r', bytes))
    }

    /// Adds bytes to the line, up to the place that `find_end` returns or the end of the text.
    fn read_until(&mut self, mut find_end: impl FnMut(&[u8]) -> Option<usize>) -> io::Result<()> {
        loop {
            let buffer = self.reader.fill_buf()?;
            let end = find_end(buffer);
            let length = end.unwrap_or(buffer.len());
            let room = LONGEST_LINE + 1 - self.line.len();
            self.line.extend_from_slice(&buffer[..length.min(room)]);
            self.reader.consume(length);
            if end.is_some() || length == 0 {
                return Ok(());
            }
        }
    }

    fn end_line(&mut self) -> io::Result<()> {
        for ending in [b'\r', b'\n'] {
            if self.peek()? == Some(ending) {
                self.reader.consume(1);
            }
        }
        (self.number, self.indent) = (self.number + 1, 0);
        Ok(())
    }

    fn skip_indent(&mut self) -> io::Result<()> {
        while let Some(b' ' | b'\t') = self.peek()? {
            self.reader.consume(1);
            self.indent += 1;
        }
        Ok(())
    }

    fn peek(&mut self) -> io::Result<Option<u8>> {
        Ok(self.reader.fill_buf()?.first().copied())
    }
}

impl Nesting {
    /// Reads the byte, unless the value or its line has ended.
    fn takes(&mut self, byte: u8) -> bool {
        if self.is_complete || matches!(byte, b'\n' | b'\r') {
            return false;
        }
        match byte {
            _ if self.is_escaped => self.is_escaped = false,
            b'"' => self.is_in_string = !self.is_in_string,
            _ if self.is_in_string => self.is_escaped = byte == b'\\',
            b'{' => self.depth += 1,
            b'}' => self.depth -= 1,
            _ => {}
        }
        self.is_complete = self.depth == 0 && !self.is_in_string;
        true
    }
}
