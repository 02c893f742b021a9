//! A Redis Cluster of three shards.

use super::builder::Mode;
use super::{Builder, Redis, Reply};

const SLOTS: usize = 16_384;

/// Three shards, numbered from 0, each starting with a third of the slots in order.
///
/// A node is failed after two seconds of silence, and the other shards carry on without it.
/// Starting takes about as long, since a new primary waits before it accepts writes.
///
/// Most methods question the live nodes: killed ones are passed over, but a frozen one blocks them.
#[derive(Debug)]
pub struct Cluster {
    /// The first primaries, then their replicas: node `n` belongs to shard `n % SHARDS`.
    nodes: Vec<Redis>,
}

impl Cluster {
    /// How many shards there are.
    pub const SHARDS: usize = 3;

    /// Starts three primaries, and returns once all of them accept writes.
    #[track_caller]
    pub fn start() -> Self {
        Self::start_with(Redis::builder(), 0)
    }

    /// Starts three primaries with a replica each.
    #[track_caller]
    pub fn start_with_replicas() -> Self {
        Self::start_with(Redis::builder(), 1)
    }

    /// Starts nodes with a flavour, a password or more configuration, and `replicas` per shard.
    #[track_caller]
    pub fn start_with(node: Builder, replicas: usize) -> Self {
        let node = node.mode(Mode::Cluster);
        let nodes = (0..Self::SHARDS * (1 + replicas))
            .map(|_| node.start())
            .collect();
        let cluster = Self { nodes };
        cluster.assign_slots();
        cluster.introduce_nodes();
        cluster.attach_replicas();
        cluster.wait_until_settled();
        cluster
    }

    /// A `redis-cluster://` URL that names the three first primaries.
    pub fn url(&self) -> String {
        let [first, second, third] = [0, 1, 2].map(|shard| self.nodes[shard].addr());
        let login = self.nodes[0].login();
        format!("redis-cluster://{login}{first}?node={second}&node={third}")
    }

    /// Every node: the three first primaries, then their replicas.
    pub fn nodes(&self) -> &[Redis] {
        &self.nodes
    }

    /// The live node that is now the primary of `shard`.
    #[track_caller]
    pub fn primary(&self, shard: usize) -> &Redis {
        let primary = self.members(shard).find(|node| node.is_primary());
        primary.expect("the shard has a live primary")
    }

    /// The slot that `key` hashes to.
    pub fn slot_of(&self, key: impl AsRef<[u8]>) -> u16 {
        let slot = self
            .any_node()
            .command(&[&b"CLUSTER"[..], b"KEYSLOT", key.as_ref()]);
        u16::try_from(slot.integer()).expect("a slot is below 16,384")
    }

    /// The shard that owns `slot`.
    pub fn owner(&self, slot: u16) -> usize {
        let mut ranges = slot_map(self.any_node()).into_iter();
        let range = ranges.find(|range| (range.first..=range.last).contains(&slot.into()));
        let port = range.expect("every slot has an owner").primary;
        let node = self
            .nodes
            .iter()
            .position(|node| i64::from(node.port()) == port);
        node.expect("the owner is one of the nodes") % Self::SHARDS
    }

    /// Swaps the primary of `shard` and its replica, losing no write, and returns once every live
    /// node knows.
    #[track_caller]
    pub fn failover(&self, shard: usize) {
        let replica = self.ready_replica(shard);
        replica.command(&["CLUSTER", "FAILOVER"]);
        replica.wait_until("the replica is promoted", || replica.is_primary());
        self.wait_until_settled();
    }

    /// Kills the primary of `shard`, and returns once the others have elected its replica.
    #[track_caller]
    pub fn crash_primary(&self, shard: usize) {
        let replica = self.ready_replica(shard);
        self.primary(shard).kill();
        replica.wait_until("a replica is elected", || {
            self.members(shard).any(Redis::is_primary)
        });
        self.wait_until_settled();
    }

    /// Waits until every live node is serving and all agree on who owns what.
    #[track_caller]
    pub fn wait_until_settled(&self) {
        for node in self.live_nodes() {
            node.wait_until("the cluster agrees on its slots", || {
                node.command(&["CLUSTER", "INFO"])
                    .text()
                    .contains("cluster_state:ok")
                    && slot_map(node) == slot_map(self.any_node())
                    && covers_every_slot(&slot_map(node))
            });
        }
    }

    /// [`Redis::script_calls`], summed over the live nodes.
    pub fn script_calls(&self) -> u64 {
        self.live_nodes().map(Redis::script_calls).sum()
    }

    /// The names of the keys on the live primaries, sorted.
    pub fn keys(&self) -> Vec<Vec<u8>> {
        let mut keys: Vec<_> = self.primaries().flat_map(Redis::keys).collect();
        keys.sort();
        keys
    }

    /// Panics if any key on a live primary has no expiry.
    #[track_caller]
    pub fn assert_every_key_expires(&self) {
        for primary in self.primaries() {
            primary.assert_every_key_expires();
        }
    }

    pub(super) fn primaries(&self) -> impl Iterator<Item = &Redis> {
        self.nodes.iter().filter(|node| node.is_primary())
    }

    fn assign_slots(&self) {
        for (shard, node) in self.nodes[..Self::SHARDS].iter().enumerate() {
            let slots = shard * SLOTS / Self::SHARDS..(shard + 1) * SLOTS / Self::SHARDS;
            let mut command = vec!["CLUSTER".to_owned(), "ADDSLOTS".to_owned()];
            command.extend(slots.map(|slot| slot.to_string()));
            node.command(&command);
        }
    }

    /// Every pair meets directly, with distinct epochs, so that nothing is left to gossip.
    fn introduce_nodes(&self) {
        for (index, node) in self.nodes.iter().enumerate() {
            node.command(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
        }
        let ids: Vec<_> = self.nodes.iter().map(node_id).collect();
        // A node that stalls drops its handshakes, so they are asked for until they have happened.
        let knows_all = |node: &Redis| {
            let known = node.command(&["CLUSTER", "NODES"]);
            let mut knows_all = true;
            for (other, id) in self.nodes.iter().zip(&ids) {
                if !known.text().contains(id) {
                    node.command(&["CLUSTER", "MEET", "127.0.0.1", &other.port().to_string()]);
                    knows_all = false;
                }
            }
            knows_all
        };
        for node in &self.nodes {
            knows_all(node);
        }
        for node in &self.nodes {
            node.wait_until("the nodes have met", || knows_all(node));
        }
    }

    fn attach_replicas(&self) {
        let replicas = || self.nodes.iter().enumerate().skip(Self::SHARDS);
        for (index, replica) in replicas() {
            let primary = node_id(&self.nodes[index % Self::SHARDS]);
            replica.command(&["CLUSTER", "REPLICATE", &primary]);
        }
        for (_, replica) in replicas() {
            replica.wait_until_replicating();
        }
    }

    /// A replica of `shard` that has its data, and that the voters know to be a replica.
    #[track_caller]
    fn ready_replica(&self, shard: usize) -> &Redis {
        let replica = self
            .members(shard)
            .find(|node| node.is_alive() && !node.is_primary());
        let replica = replica.expect("the shard has a live replica");
        replica.wait_until_replicating();

        let (primary, id) = (node_id(self.primary(shard)), node_id(replica));
        for voter in self.primaries() {
            voter.wait_until("the replica is known", || {
                matches!(
                    voter.try_command(&["CLUSTER", "REPLICAS", &primary]),
                    Reply::Array(known) if known.iter().any(|line| line.text().starts_with(&id))
                )
            });
        }
        replica
    }

    fn members(&self, shard: usize) -> impl Iterator<Item = &Redis> {
        assert!(shard < Self::SHARDS, "there is no shard {shard}");
        self.nodes.iter().skip(shard).step_by(Self::SHARDS)
    }

    fn live_nodes(&self) -> impl Iterator<Item = &Redis> {
        self.nodes.iter().filter(|node| node.is_alive())
    }

    fn any_node(&self) -> &Redis {
        self.live_nodes().next().expect("some node is alive")
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SlotRange {
    first: i64,
    last: i64,
    /// The owner's port.
    primary: i64,
}

/// Who owns what, as `node` sees it.
fn slot_map(node: &Redis) -> Vec<SlotRange> {
    let reply = node.command(&["CLUSTER", "SLOTS"]);
    let ranges = reply
        .items()
        .iter()
        .map(Reply::items)
        .map(|range| SlotRange {
            first: range[0].integer(),
            last: range[1].integer(),
            primary: range[2].items()[1].integer(),
        });
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort();
    ranges
}

fn covers_every_slot(ranges: &[SlotRange]) -> bool {
    let covered: i64 = ranges
        .iter()
        .map(|range| range.last - range.first + 1)
        .sum();
    covered == SLOTS as i64
}

pub(super) fn node_id(node: &Redis) -> String {
    node.command(&["CLUSTER", "MYID"]).text().to_owned()
}
