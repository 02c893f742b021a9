//! Reads the connection's peer from the request extension that each server uses for it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::task::{Context, Poll};

#[cfg(feature = "axum")]
use axum::extract::connect_info::{ConnectInfo, MockConnectInfo};
use http::{Extensions, Request};
use tower_layer::Layer;
use tower_service::Service;

/// The other end of a connection, for servers that do not report it.
///
/// Axum's connect info and tonic's are found without it. With plain hyper, wrap the service of each
/// accepted connection:
///
/// ```
/// use tower::Layer;
/// use tower_weir::Peer;
///
/// # let service = ();
/// # let address = std::net::SocketAddr::from(([192, 0, 2, 1], 50_000));
/// let service = Peer::from(address).layer(service);
/// ```
///
/// It can also be inserted as a request extension. Axum's `ConnectInfo<SocketAddr>` comes first if
/// a request has both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer(Connection);

impl Peer {
    /// Returns a peer on a Unix socket. See
    /// [`ClientIp::trusting_unix_socket`](crate::ClientIp::trusting_unix_socket).
    pub fn unix_socket() -> Self {
        Self(Connection::UnixSocket)
    }
}

impl From<SocketAddr> for Peer {
    fn from(address: SocketAddr) -> Self {
        Self(address.into())
    }
}

impl<S> Layer<S> for Peer {
    type Service = WithPeer<S>;

    fn layer(&self, inner: S) -> Self::Service {
        WithPeer { inner, peer: *self }
    }
}

/// A service that adds its [`Peer`] to every request.
#[derive(Clone, Debug)]
pub struct WithPeer<S> {
    inner: S,
    peer: Peer,
}

impl<S: Service<Request<B>>, B> Service<Request<B>> for WithPeer<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        request.extensions_mut().insert(self.peer);
        self.inner.call(request)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Connection {
    Ip(IpAddr),
    UnixSocket,
}

impl Connection {
    /// Returns the peer's address, if axum reports an IPv4 one.
    #[inline(always)]
    #[cfg_attr(not(feature = "axum"), allow(unused_variables))]
    pub(super) fn ipv4_of(extensions: &Extensions) -> Option<Ipv4Addr> {
        #[cfg(feature = "axum")]
        if let Some(ConnectInfo(SocketAddr::V4(address))) = extensions.get() {
            return Some(*address.ip());
        }
        None
    }

    pub(crate) fn of(extensions: &Extensions) -> Option<Self> {
        #[cfg(feature = "axum")]
        if let Some(ConnectInfo(address)) = extensions.get::<ConnectInfo<SocketAddr>>() {
            return Some((*address).into());
        }
        if let Some(Peer(connection)) = extensions.get() {
            return Some(*connection);
        }
        // Under TLS, tonic inserts the inner connection's info as well.
        #[cfg(feature = "tonic")]
        if let Some(tcp) = extensions.get::<tonic::transport::server::TcpConnectInfo>() {
            return tcp.remote_addr().map(Self::from);
        }
        #[cfg(all(feature = "tonic", unix))]
        if extensions
            .get::<tonic::transport::server::UdsConnectInfo>()
            .is_some()
        {
            return Some(Self::UnixSocket);
        }
        #[cfg(all(feature = "axum", unix))]
        if extensions
            .get::<ConnectInfo<tokio::net::unix::SocketAddr>>()
            .is_some()
        {
            return Some(Self::UnixSocket);
        }
        #[cfg(feature = "axum")]
        if let Some(MockConnectInfo(address)) = extensions.get::<MockConnectInfo<SocketAddr>>() {
            return Some((*address).into());
        }
        None
    }
}

impl From<SocketAddr> for Connection {
    #[inline]
    fn from(address: SocketAddr) -> Self {
        Self::Ip(address.ip().to_canonical())
    }
}
