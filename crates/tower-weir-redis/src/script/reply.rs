//! Reads the script's reply. `lua/call.lua` describes the bytes.

use std::mem;

use bytes::Buf;
use tower_weir_core::{Answer, Detail, Limit, Micros, Reply, Unread, Verdict};

const DECIDED: u8 = 1;
const LATE: u8 = 2;
pub(super) const FAST_PATH: u8 = 3;
const FULL: u8 = 4;

const HELD: f64 = -1.0;
const NEVER: f64 = -2.0;

/// Past this, Lua's numbers are not exact.
const MAX_EXACT: u64 = 1 << 53;

/// A reply to a call that Redis did not decide and store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BadReply {
    /// The call reached Redis after its deadline, and did nothing.
    Late {
        /// Redis's time.
        now: Micros,
    },
    /// Redis is out of memory. It judged each request against what it holds, and ran the steps that
    /// give something back, but it took nothing and added no key.
    Full(Vec<Reply>),
    /// The script did not write this.
    Malformed,
}

/// Reads the replies to requests of these `sizes`. `limit_of` gives the limit of the step at an
/// index. `replay` turns the values and the time that the fast path sends into replies.
pub(super) fn decode<'a>(
    bytes: &[u8],
    sizes: &[usize],
    limit_of: impl Fn(usize) -> &'a Limit,
    replay: impl FnOnce(&[u8], Micros) -> Option<Vec<Reply>>,
) -> Result<Vec<Reply>, BadReply> {
    let (&status, mut rest) = bytes.split_first().ok_or(BadReply::Malformed)?;
    let now = whole(number(&mut rest)?)?;
    match status {
        DECIDED | FULL => {}
        LATE if rest.is_empty() => return Err(BadReply::Late { now }),
        FAST_PATH => return replay(rest, now).ok_or(BadReply::Malformed),
        _ => return Err(BadReply::Malformed),
    }
    let mut replies = Vec::with_capacity(sizes.len());
    let mut limits = (0..).map(limit_of);
    for &size in sizes {
        let verdicts = limits
            .by_ref()
            .take(size)
            .map(|limit| verdict(limit, &mut rest));
        replies.push(Reply {
            now,
            verdicts: verdicts.collect::<Result<_, _>>()?,
        });
    }
    match status {
        _ if !rest.is_empty() => Err(BadReply::Malformed),
        FULL => Err(BadReply::Full(replies)),
        _ => Ok(replies),
    }
}

fn verdict(limit: &Limit, rest: &mut &[u8]) -> Result<Verdict, BadReply> {
    let mut verdict = Verdict {
        answer: match number(rest)? {
            0.0 => Answer::Admit,
            HELD => Answer::Held,
            NEVER => Answer::Never,
            wait => Answer::Wait(whole(wait)?),
        },
        taken: whole(number(rest)?)?,
        remaining: whole(number(rest)?)?,
        used: whole(number(rest)?)?,
        reset: whole(number(rest)?)?,
        detail: Detail::new(limit, whole(number(rest)?)?),
    };
    // A journal has no usage, so the script describes its unread bytes in those two places.
    if let Limit::Journal(exchange) = limit {
        let length = mem::take(&mut verdict.used) as usize;
        let is_whole = mem::take(&mut verdict.reset) == 1;
        let bytes = Vec::from(rest.split_off(..length).ok_or(BadReply::Malformed)?);
        exchange.unread.get_or_init(|| Unread { is_whole, bytes });
    }
    Ok(verdict)
}

fn number(rest: &mut &[u8]) -> Result<f64, BadReply> {
    rest.try_get_f64_le().map_err(|_| BadReply::Malformed)
}

fn whole(number: f64) -> Result<u64, BadReply> {
    let whole = number as u64;
    let exact = whole <= MAX_EXACT && whole as f64 == number;
    exact.then_some(whole).ok_or(BadReply::Malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8], sizes: &[usize]) -> Result<Vec<Reply>, BadReply> {
        super::decode(bytes, sizes, |_| &Limit::Block, |_, _| None)
    }

    fn reply(status: u8, numbers: &[f64]) -> Vec<u8> {
        let numbers = numbers.iter().flat_map(|number| number.to_le_bytes());
        [status].into_iter().chain(numbers).collect()
    }

    #[test]
    fn tells_a_late_call_from_an_empty_one() {
        let late = decode(&reply(LATE, &[7.0]), &[0]);
        assert_eq!(late, Err(BadReply::Late { now: 7 }));
        assert_eq!(decode(&reply(DECIDED, &[7.0]), &[0]).unwrap()[0].now, 7);
    }

    #[test]
    fn refuses_any_other_length() {
        let bytes = reply(DECIDED, &[1.0; 14]);
        for length in 0..=bytes.len() {
            let decoded = decode(&bytes[..length], &[1, 1]);
            assert_eq!(decoded.is_ok(), length == 1 + 13 * 8, "{length} bytes");
        }
    }

    #[test]
    fn refuses_numbers_that_the_script_cannot_mean() {
        for bad in [f64::NAN, f64::INFINITY, -3.0, 0.5, 1e16] {
            for place in 0..7 {
                let mut numbers = [1.0; 7];
                numbers[place] = bad;
                let decoded = decode(&reply(DECIDED, &numbers), &[1]);
                assert_eq!(decoded, Err(BadReply::Malformed), "{bad} at {place}");
            }
        }
    }
}
