//! Follows the chain from the peer, through trusted proxies, to the client.

use std::net::{IpAddr, Ipv4Addr};

use http::HeaderMap;
use http::request::Parts;

use super::header::Header;
use super::header_names::forwarding_header;
use super::peer::Connection;
use super::{ClientIp, NoAddress, proxy_networks};

impl ClientIp {
    /// Returns what [`resolve`](Self::resolve) would, if that is plainly the peer's own IPv4 address.
    #[inline(always)]
    pub(crate) fn plain_peer(&self, request: &Parts) -> Option<Ipv4Addr> {
        if self.header.is_some() {
            return None;
        }
        let peer = Connection::ipv4_of(&request.extensions)?;
        (self.is_direct || !proxy_networks::may_contain(peer)).then_some(peer)
    }

    /// Returns the client's address, before any grouping. It is never IPv4-mapped.
    pub(crate) fn resolve(&self, request: &Parts) -> Result<IpAddr, NoAddress> {
        let headers = &request.headers;
        match (Connection::of(&request.extensions), &self.header) {
            // The peer is the client, unless it is plainly a proxy.
            (Some(Connection::Ip(peer)), None)
                if !self.is_direct && proxy_networks::contains(peer) =>
            {
                match forwarding_header(headers) {
                    Some(sent) => Err(NoAddress::UntrustedProxy { peer, sent }),
                    None => Ok(peer),
                }
            }
            (Some(Connection::Ip(peer)), Some(header)) if self.trusts_peer(peer) => {
                if let Some(client) = self.walk(header, headers) {
                    return Ok(client);
                }
                match forwarding_header(headers) {
                    Some(sent) if !headers.contains_key(header.name()) => {
                        Err(NoAddress::WrongHeader { peer, sent })
                    }
                    // The proxy speaks for itself, as in a health check, or names no usable address.
                    _ => Ok(peer),
                }
            }
            // Where the proxies are listed, any other peer is a client. It may well be private and
            // send a header, as a service does that passes its caller's on.
            (Some(Connection::Ip(peer)), _) => Ok(peer),
            (Some(Connection::UnixSocket), Some(header)) if self.unix_socket => {
                self.walk(header, headers).ok_or(NoAddress::SilentProxy)
            }
            (Some(Connection::UnixSocket), _) => Err(NoAddress::UntrustedSocket),
            (None, _) => Err(NoAddress::NoConnectInfo),
        }
    }

    /// Returns the client as a trusted peer reports it, or `None` if the walk gets no further than
    /// the peer.
    fn walk(&self, header: &Header, headers: &HeaderMap) -> Option<IpAddr> {
        let mut passed = None;
        for (entry, hop) in header.entries(headers).zip(1..) {
            let Some(address) = entry else {
                return passed;
            };
            let is_client = match self.hops {
                Some(hops) => hop == hops,
                None if self.every_peer => false,
                None => !self.trusts(address) || address == proxy_networks::CLOUDFLARE_WORKERS,
            };
            if is_client {
                return Some(address);
            }
            passed = Some(address);
        }
        // With fewer entries than hops the request went round a proxy, so none can be believed.
        passed.filter(|_| self.hops.is_none())
    }

    /// Returns whether the forwarding header is believed when `peer` sends it.
    pub(crate) fn trusts_peer(&self, peer: IpAddr) -> bool {
        self.hops.is_some() || self.trusts(peer)
    }

    fn trusts(&self, address: IpAddr) -> bool {
        self.every_peer || self.proxies.contains(address)
    }
}
