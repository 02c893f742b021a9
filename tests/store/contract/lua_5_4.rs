//! The script on Lua 5.4, where Redis has 5.1. A real Redis runs its commands.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use tempfile::TempDir;
use tower_weir_core::{Micros, Reply, Step};
use tower_weir_redis::script::{self, Layout};
use weir_tests::redis::{self, Redis};

use crate::contract::script::{Decider, Model, call_of};
use crate::contract::timeline::Timeline;
use crate::contract::{journal, records};

#[test]
fn lua_5_4_and_rust_decide_alike() {
    let mut lua = Interpreter::start();
    for seed in 5_000..5_060 {
        let start = if seed % 3 == 0 {
            Timeline::of_quotas
        } else {
            Timeline::new
        };
        let (mut timeline, mut rust) = (start(seed), Model::default());
        for turn in 0..30 {
            let (requests, now) = timeline.next_batch();
            for (steps, reply) in requests.iter().zip(lua.batch(&requests, now)) {
                assert_eq!(reply, rust.run(steps, now), "seed {seed}, turn {turn}");
                timeline.learn(steps, &reply);
            }
        }
    }
    records::compare_distinct(15, &mut |requests, now| lua.batch(requests, now));
    records::compare_surges(3, &mut |requests, now| lua.batch(requests, now));
    lua.redis.assert_every_key_expires();
}

#[test]
fn lua_5_4_keeps_journals() {
    let mut lua = Interpreter::start();
    journal::check(|requests, now| lua.batch(requests, now));
}

struct Interpreter {
    process: Child,
    output: BufReader<ChildStdout>,
    redis: Redis,
    _dir: TempDir,
}

impl Interpreter {
    fn start() -> Self {
        let dir = TempDir::new().unwrap();
        let source = dir.path().join("script.lua");
        fs::write(&source, script::source()).unwrap();
        let mut process = Command::new("lua5.4")
            .arg(concat!(
                env!("CARGO_MANIFEST_DIR"),
                "/store/contract/lua_5_4.lua"
            ))
            .arg(source)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("lua5.4 runs: tests/run installs it");
        Self {
            output: BufReader::new(process.stdout.take().unwrap()),
            process,
            redis: Redis::start(),
            _dir: dir,
        }
    }

    fn batch(&mut self, requests: &[Vec<Step>], now: Micros) -> Vec<Reply> {
        let call = call_of(requests);
        let (keys, values) = call.encode(&Layout::new("weir").unwrap(), Some(now), None);
        let lists = [keys, values].map(|words| table(words.iter().map(|word| string(word))));
        let mut input = table(lists.into_iter());
        loop {
            writeln!(self.process.stdin.as_ref().unwrap(), "{input}").unwrap();
            let mut line = String::new();
            self.output.read_line(&mut line).unwrap();
            let (kind, words) = line.trim_end().split_once(' ').expect("the script ran");
            let words: Vec<_> = words.split(' ').map(from_hex).collect();
            if kind == "return" {
                return call.decode(&words[0]).unwrap();
            }
            input = expression(&self.redis.try_command(&words));
        }
    }
}

impl Drop for Interpreter {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Converts a reply as Redis does for its scripts.
fn expression(reply: &redis::Reply) -> String {
    match reply {
        redis::Reply::Nil => "false".into(),
        redis::Reply::Integer(number) => number.to_string(),
        redis::Reply::Bulk(bytes) => string(bytes),
        redis::Reply::Array(items) => table(items.iter().map(expression)),
        redis::Reply::Error(text) => format!("{{ err = {} }}", string(text.as_bytes())),
        status => format!("{{ ok = {} }}", string(status.bytes())),
    }
}

fn table(items: impl Iterator<Item = String>) -> String {
    format!("{{{}}}", items.collect::<Vec<_>>().join(","))
}

fn string(bytes: &[u8]) -> String {
    let escaped: String = bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect();
    format!("'{escaped}'")
}

fn from_hex(word: &str) -> Vec<u8> {
    let byte = |start| u8::from_str_radix(&word[start..start + 2], 16).unwrap();
    (0..word.len()).step_by(2).map(byte).collect()
}
