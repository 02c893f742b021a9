//! Waiting for quota, the layer for clients, and slots that follow an upgraded connection. They are
//! tested through the public API, in memory and on real Redis, with real clients and sockets.

mod rig;
mod upstream;

mod client;
mod clients;
mod meters;
mod pacing;
mod pauses;
mod processes;
mod queue;
mod quota_headers;
mod sockets;
mod stored;
