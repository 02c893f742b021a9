//! The networks in which a peer is more likely a proxy than a client.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// The networks that no client on the internet can come from.
pub(super) static PRIVATE: [IpNet; 9] = [
    v4([10, 0, 0], 8),
    v4([100, 64, 0], 10),
    v4([127, 0, 0], 8),
    v4([169, 254, 0], 16),
    v4([172, 16, 0], 12),
    v4([192, 168, 0], 16),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::LOCALHOST), 128),
    v6([0xfc00, 0], 7),
    v6([0xfe80, 0], 10),
];

/// The ranges from which Cloudflare connects to an origin. They change seldom.
pub(super) static CLOUDFLARE: [IpNet; 22] = [
    v4([103, 21, 244], 22),
    v4([103, 22, 200], 22),
    v4([103, 31, 4], 22),
    v4([104, 16, 0], 13),
    v4([104, 24, 0], 14),
    v4([108, 162, 192], 18),
    v4([131, 0, 72], 22),
    v4([141, 101, 64], 18),
    v4([162, 158, 0], 15),
    v4([172, 64, 0], 13),
    v4([173, 245, 48], 20),
    v4([188, 114, 96], 20),
    v4([190, 93, 240], 20),
    v4([197, 234, 240], 22),
    v4([198, 41, 128], 17),
    v6([0x2400, 0xcb00], 32),
    v6([0x2405, 0x8100], 32),
    v6([0x2405, 0xb500], 32),
    v6([0x2606, 0x4700], 32),
    v6([0x2803, 0xf800], 32),
    v6([0x2a06, 0x98c0], 29),
    v6([0x2c0f, 0xf248], 32),
];

/// The address that Cloudflare reports for a request from another zone's Worker. It is within
/// Cloudflare's ranges, but anybody can run a Worker and have it send any header.
pub(super) const CLOUDFLARE_WORKERS: IpAddr =
    IpAddr::V6(Ipv6Addr::new(0x2a06, 0x98c0, 0x3600, 0, 0, 0, 0, 0x103));

/// Returns whether `address` is in one of these networks.
pub(crate) fn contains(address: IpAddr) -> bool {
    let mut networks = PRIVATE.iter().chain(&CLOUDFLARE);
    match address {
        IpAddr::V4(address) if !may_contain(address) => false,
        IpAddr::V4(address) => networks.any(|network| match network {
            // `IpNet::contains` works out both ends of the network, which is much slower.
            IpNet::V4(network) => {
                let differing = network.addr().to_bits() ^ address.to_bits();
                differing.leading_zeros() >= network.prefix_len().into()
            }
            IpNet::V6(_) => false,
        }),
        IpAddr::V6(_) => networks.any(|network| network.contains(&address)),
    }
}

/// Returns whether one of these networks has the address's first octet. Most clients' have not.
#[inline]
pub(super) fn may_contain(address: Ipv4Addr) -> bool {
    static FIRST_OCTETS: [bool; 256] = mark(mark([false; 256], &PRIVATE), &CLOUDFLARE);
    FIRST_OCTETS[usize::from(address.octets()[0])]
}

const fn mark(mut first_octets: [bool; 256], mut networks: &[IpNet]) -> [bool; 256] {
    while let [network, rest @ ..] = networks {
        if let IpNet::V4(network) = network {
            assert!(network.prefix_len() >= 8, "it has several first octets");
            first_octets[network.addr().octets()[0] as usize] = true;
        }
        networks = rest;
    }
    first_octets
}

const fn v4([a, b, c]: [u8; 3], bits: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(a, b, c, 0)), bits)
}

const fn v6([a, b]: [u16; 2], bits: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0)), bits)
}
