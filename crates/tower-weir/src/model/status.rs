//! The status by which a response is judged. A gRPC call that fails still has the HTTP status 200,
//! so its own status is read in place of that.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode, response};

/// The HTTP status for each gRPC code, as `google.rpc.Code` maps them.
const OF_GRPC_CODES: [u16; 17] = [
    200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401,
];

/// Returns the response's status, or `None` if that is still to come in its trailers.
pub(crate) fn of_head(head: &response::Parts) -> Option<StatusCode> {
    if head.status != StatusCode::OK {
        return Some(head.status);
    }
    // gRPC-Web has its trailers inside the body, where they are not read.
    let has_trailers = head.headers.get(CONTENT_TYPE).is_some_and(|value| {
        let rest = value.as_bytes().strip_prefix(b"application/grpc");
        rest.is_some_and(|rest| !rest.starts_with(b"-web"))
    });
    of_grpc(&head.headers).or((!has_trailers).then_some(head.status))
}

/// Returns the HTTP status that stands for the gRPC status in a head or in trailers.
pub(crate) fn of_grpc(fields: &HeaderMap) -> Option<StatusCode> {
    let code = fields.get("grpc-status")?.to_str().ok();
    let status = code.and_then(|code| OF_GRPC_CODES.get(code.parse::<usize>().ok()?));
    // gRPC reads any other code as `UNKNOWN`.
    StatusCode::from_u16(status.copied().unwrap_or(500)).ok()
}
