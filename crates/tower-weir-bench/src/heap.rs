//! What a key costs on the heap, and what a call allocates. These do not vary between rounds.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use axum::http::StatusCode;
use governor::{Quota, RateLimiter};
use tower::Layer;
use tower_weir::{Limiter, MemoryStore, Policy, RateLimitLayer};

use crate::contest::Target;
use crate::contestants::{by_ip, governor, rate, weir};
use crate::traffic::{Bare, Contestant, address, drive};

const MILLION: u32 = 1_000_000;

pub(crate) fn run() {
    println!("\nAllocations a call, beyond the bare service's");
    let bare = allocations(Bare);
    println!(
        "  {:<44} {}",
        "tower_governor",
        allocations(governor()) - bare
    );
    let ours = allocations(weir([by_ip("a", rate())], &[])) - bare;
    println!(
        "  {:<44} {ours}{}",
        "Weir, no headers",
        Target::AtMost(0.0).judge(ours)
    );

    println!("\nHeap bytes a token-bucket key, a million keys");
    let per_key = |bytes: i64| bytes as f64 / f64::from(MILLION);
    println!("  {:<44} {:.1}", "governor", per_key(governor_bytes()));
    // With room to spare, so that every key is kept.
    let ours = per_key(weir_bytes(2 * MILLION, MILLION));
    println!("  {:<44} {ours:.1}", "Weir");

    println!("\nHeap megabytes under the default cap of a million keys");
    for keys in [MILLION, 2 * MILLION, 10 * MILLION] {
        println!(
            "  {:<44} {:.1}",
            format!("after {keys} one-time keys"),
            weir_bytes(MILLION, keys) as f64 / 1e6
        );
    }
}

fn allocations(mut service: impl Contestant) -> f64 {
    drive(&mut service, 1_000, 1_000, StatusCode::OK);
    let ((), _, count) = counted(|| _ = drive(&mut service, 1_000, 10_000, StatusCode::OK));
    count as f64 / 10_000.0
}

fn governor_bytes() -> i64 {
    let (limiter, bytes, _) = counted(|| {
        let limiter = RateLimiter::keyed(Quota::per_hour(NonZeroU32::MIN));
        assert!(
            (0..MILLION).all(|client| limiter.check_key(&IpAddr::from(address(client))).is_ok())
        );
        limiter
    });
    assert_eq!(limiter.len(), MILLION as usize);
    bytes
}

pub(crate) fn capped(max_keys: u32) -> impl Contestant {
    let limiter = Limiter::builder()
        .store(MemoryStore::new().max_keys(max_keys as usize))
        .build()
        .unwrap();
    let policy = Policy::builder("bench")
        .limiter(&limiter)
        .rule(by_ip("a", rate()))
        .headers([]);
    RateLimitLayer::new(policy.build().unwrap()).layer(Bare)
}

fn weir_bytes(max_keys: u32, keys: u32) -> i64 {
    let (_service, bytes, _) = counted(|| {
        let mut service = capped(max_keys);
        drive(&mut service, keys, keys, StatusCode::OK);
        service
    });
    bytes
}

/// Runs `work`, and gives the bytes that it left allocated and how often it allocated.
pub(crate) fn counted<T>(work: impl FnOnce() -> T) -> (T, i64, i64) {
    ON.set(true);
    let result = work();
    ON.set(false);
    (result, BYTES.swap(0, Relaxed), COUNT.swap(0, Relaxed))
}

thread_local! {
    /// Counting is off while a call's mean time is taken, so that it slows no contestant. It is always
    /// off on Weir's background thread, whose work belongs to no call.
    static ON: Cell<bool> = const { Cell::new(false) };
}
static BYTES: AtomicI64 = AtomicI64::new(0);
static COUNT: AtomicI64 = AtomicI64::new(0);

/// The system's allocator, counted.
pub(crate) struct Counting;

#[inline]
fn count(bytes: i64, allocations: i64) {
    if ON.get() {
        BYTES.fetch_add(bytes, Relaxed);
        COUNT.fetch_add(allocations, Relaxed);
    }
}

// SAFETY: each method passes its arguments to `System` unchanged, and returns its result.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as i64, 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as i64), 0);
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as i64 - layout.size() as i64, 1);
        unsafe { System.realloc(pointer, layout, size) }
    }
}
