//! The script on a real server with no store in front, and its Rust twin over a plain map.

use std::cell::Cell;
use std::collections::HashMap;

use tower_weir_core::{Id, Micros, Reply, State, Step, Verdict};
use tower_weir_redis::script::{self, Call, Layout};
use weir_tests::redis::{self, Flavour, Redis};

/// Every server program of this run.
pub(crate) const FLAVOURS: Flavours = Flavours;

pub(crate) struct Flavours;

impl Flavours {
    pub(crate) fn map<T>(self, start: impl FnMut(Flavour) -> T) -> impl Iterator<Item = T> {
        Flavour::all().map(start)
    }
}

/// Something that decides requests at a given time.
pub(crate) trait Decider {
    fn run(&mut self, steps: &[Step], now: Micros) -> Reply;

    fn one(&mut self, step: Step, now: Micros) -> Verdict {
        self.run(&[step], now).verdicts[0]
    }
}

/// The Rust: the core's states, never evicted and never expired.
#[derive(Clone, Default)]
pub(crate) struct Model(HashMap<Id, State>);

impl Decider for Model {
    fn run(&mut self, steps: &[Step], now: Micros) -> Reply {
        let judge = |step: &Step| self.0.entry(step.id).or_default().judge(step, now);
        let answers: Vec<_> = steps.iter().map(judge).collect();
        let admitted = !(steps.iter().zip(&answers)).any(|(step, &answer)| step.vetoes(answer));
        let mut share = 0;
        let verdicts = steps.iter().zip(answers).map(|(step, answer)| {
            let state = self.0.entry(step.id).or_default();
            state.apply_with_share(step, answer, admitted, now, &mut share)
        });
        Reply {
            now,
            verdicts: verdicts.collect(),
        }
    }
}

/// The Lua.
pub(crate) struct Script {
    pub(crate) redis: Redis,
    pub(crate) layout: Layout,
    /// How many batches `lua/fast_path.lua` has decided.
    pub(crate) fast_calls: Cell<u64>,
    sha: Vec<u8>,
    has_msetex: bool,
}

impl Script {
    pub(crate) fn start(flavour: Flavour) -> Self {
        let redis = Redis::builder().flavour(flavour).start();
        let sha = redis.command(&["SCRIPT", "LOAD", script::source()]);
        Self {
            sha: sha.bytes().to_vec(),
            has_msetex: redis.command(&["COMMAND", "INFO", "MSETEX"]).items()[0]
                != redis::Reply::Nil,
            layout: Layout::new("weir").unwrap(),
            redis,
            fast_calls: Cell::new(0),
        }
    }

    /// Runs a call, and returns whatever Redis answers.
    pub(crate) fn send(
        &self,
        call: &Call,
        now: Option<Micros>,
        not_after: Option<Micros>,
    ) -> redis::Reply {
        let (keys, mut arguments) = call.encode(&self.layout, now, not_after);
        if self.has_msetex {
            Call::allow_msetex(&mut arguments);
        }
        let count = keys.len().to_string();
        let mut command = vec![b"EVALSHA", &self.sha[..], count.as_bytes()];
        command.extend(keys.iter().chain(&arguments).map(|word| &word[..]));
        self.redis.try_command(&command)
    }

    /// Decides requests in one call.
    #[track_caller]
    pub(crate) fn batch(&self, requests: &[Vec<Step>], now: Micros) -> Vec<Reply> {
        let call = call_of(requests);
        let reply = self.send(&call, Some(now), None);
        let was_fast = Call::took_fast_path(reply.bytes());
        self.fast_calls.update(|count| count + u64::from(was_fast));
        call.decode(reply.bytes()).unwrap()
    }

    pub(crate) fn plant(&self, id: Id, value: &[u8]) {
        (self.redis).command(&[b"SET", self.layout.key(id).as_bytes(), value]);
    }

    pub(crate) fn stored(&self, id: Id) -> redis::Reply {
        self.redis.command(&["GET", &self.layout.key(id)])
    }

    /// The milliseconds until a counter's key expires.
    pub(crate) fn time_to_live(&self, id: Id) -> i64 {
        (self.redis.command(&["PTTL", &self.layout.key(id)])).integer()
    }
}

impl Decider for Script {
    fn run(&mut self, steps: &[Step], now: Micros) -> Reply {
        self.batch(&[steps.to_vec()], now).remove(0)
    }
}

pub(crate) fn call_of(requests: &[Vec<Step>]) -> Call {
    let mut call = Call::default();
    for steps in requests {
        call.push(steps);
    }
    call
}
