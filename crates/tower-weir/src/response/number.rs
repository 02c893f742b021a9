//! Numbers as header values.

use std::cell::RefCell;
use std::mem;

use http::HeaderValue;

const SMALL: usize = 10_000;

/// Every number below [`SMALL`], in four digits. Most quotas and waits are among them, and a value
/// that points in here needs no allocation.
static DIGITS: &str = {
    static BYTES: [u8; 4 * SMALL] = {
        let mut bytes = [0; 4 * SMALL];
        let mut place = 0;
        while place < bytes.len() {
            bytes[place] = b'0' + (place / 4 / [1_000, 100, 10, 1][place % 4] % 10) as u8;
            place += 1;
        }
        bytes
    };
    match str::from_utf8(&BYTES) {
        Ok(digits) => digits,
        Err(_) => panic!("digits are UTF-8"),
    }
};

pub(super) fn value(number: u64) -> HeaderValue {
    let mut value = HeaderValue::from_static("");
    fill_in(&mut value, number);
    value
}

/// Writes a number in the place of a `blank` value, which is static and so needs no dropping.
#[inline(always)]
pub(super) fn fill_in(blank: &mut HeaderValue, number: u64) {
    if number >= SMALL as u64 {
        *blank = number.into();
        return;
    }
    let end = 4 * (number as usize + 1);
    let length = 1 + number.checked_ilog10().unwrap_or(0) as usize;
    let value = HeaderValue::from_static(&DIGITS[end - length..end]);
    mem::forget(mem::replace(blank, value));
}

/// Does the same for a Unix time. Most responses in one second state the same time, so they share its
/// text.
#[inline(always)]
pub(super) fn fill_in_time(blank: &mut HeaderValue, seconds: u64) {
    thread_local! {
        static LAST: RefCell<(u64, HeaderValue)> = const { RefCell::new((0, HeaderValue::from_static("0"))) };
    }
    let shared = LAST.try_with(|last| {
        let mut last = last.borrow_mut();
        if last.0 != seconds {
            *last = (seconds, seconds.into());
        }
        mem::forget(mem::replace(blank, last.1.clone()));
    });
    if shared.is_err() {
        fill_in(blank, seconds);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn writes_each_number_plainly() {
        for number in (0..10_010).chain([u64::MAX]) {
            assert_eq!(super::value(number), number.to_string().as_str());
        }
    }
}
