//! HAProxy's HTTP and HTTPS formats.
//!
//! ```text
//! address:port [time] frontend backend/server timers status size
//!     cookie cookie state connections queues {request headers} {response headers} "request"
//! ```

use super::captures::Captures;
use super::entry::address;
use super::fields::{Field, Fields};
use super::skip::Skip;
use super::words::Words;

pub(super) fn read<'a>(line: &'a str, captures: &mut Captures) -> Result<Fields<'a>, Skip> {
    let mut brackets = line.match_indices(" [").map(|(at, _)| line.split_at(at));
    let (peer, time, rest) = brackets.find_map(landmark).ok_or(Skip::UnknownFormat)?;
    let mut fields = Fields::default();
    fields.set(&Field::Address, peer);
    fields.set(&Field::StartTime, time);

    let mut words = Words(rest);
    let server = words.nth(1).and_then(|word| word.text.rsplit('/').next());
    fields.set(&Field::Handling, server.unwrap_or_default());
    // TCP connections and failed handshakes have fewer timers, or none.
    let timers = words.text().filter(|it| it.matches('/').count() == 4);
    let total = timers.and_then(|it| it.rsplit('/').next());
    fields.set(&Field::Duration(1e-3), total.ok_or(Skip::NoRequest)?);
    fields.set(&Field::Status, words.text().ok_or(Skip::CutShort)?);
    fields.set(&Field::Size, words.text().ok_or(Skip::CutShort)?);
    // HAProxy escapes quotes everywhere else, and leaves backslashes alone.
    let (middle, rest) = words.0.split_once('"').ok_or(Skip::CutShort)?;
    let (request, _) = rest.split_once('"').ok_or(Skip::CutShort)?;
    fields.set(&Field::Request, request);

    // The state of a request that was processed locally, as a redirect is, starts with an L. That
    // of one that was denied starts with PR, or with PT after a tarpit.
    let state = middle.split_ascii_whitespace().nth(2);
    let starts_with = |code| state.is_some_and(|it| it.starts_with(code));
    fields.is_answered_in_front |= ["L", "PR", "PT"].into_iter().any(starts_with);
    if let Some((_, rest)) = middle.split_once(" {")
        && let Some((headers, _)) = rest.split_once('}')
        && let Some(list) = captures.forwarded_for(headers)
    {
        fields.set(&Field::FORWARDED_FOR, list);
    }
    Ok(fields)
}

/// Returns the address, the time and the rest, if the line has been split between the first two.
fn landmark<'a>((before, after): (&'a str, &'a str)) -> Option<(&'a str, &'a str, &'a str)> {
    // IPv6 addresses have no brackets here, so the port is always cut off first.
    let (peer, port) = before.rsplit(' ').next()?.rsplit_once(':')?;
    port.parse::<u16>().ok()?;
    let peer = match peer {
        "unix" => "unix:",
        peer => address(peer).map(|_| peer)?,
    };
    let (time, rest) = after[2..].split_once("] ")?;
    (time.as_bytes().get(2) == Some(&b'/')).then_some((peer, time, rest))
}
