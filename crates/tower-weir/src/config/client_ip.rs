//! `[client_ip]`.

use super::error::Read;
use super::setting::Setting;
use super::table::Entries;
use crate::request::client_ip::ClientIp;

pub(super) const SETTINGS: Entries<ClientIp> = &[
    // This comes first, since it starts a new `ClientIp`.
    ("header", |_, it| it.blame(ClientIp::header(it.text()?))),
    ("direct", |ip, it| it.switch(ip, ClientIp::without_proxy)),
    // This comes before the networks, since it is what lets them cover every address.
    ("dangerously_trust_every_peer", |ip, it| {
        it.switch(ip, ClientIp::dangerously_trusting_every_peer)
    }),
    ("trusted_proxies", |ip, it| {
        it.blame(ip.trusting(it.networks()?))
    }),
    ("trusted_hops", |ip, it| {
        it.blame(ip.trusting_hops(it.number()?))
    }),
    ("trust_unix_socket", |ip, it| {
        it.switch(ip, ClientIp::trusting_unix_socket)
    }),
    ("ipv6_prefix", |ip, it| {
        it.blame(ip.ipv6_prefix(it.number()?))
    }),
];

pub(super) fn read(table: &Setting<'_>) -> Read<ClientIp> {
    let client_ip = table.read(ClientIp::default(), SETTINGS)?;
    client_ip
        .validate()
        .map_err(|error| table.error_at(error.setting(), &error.problem.message))?;
    Ok(client_ip)
}
