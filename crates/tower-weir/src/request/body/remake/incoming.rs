//! Makes hyper's [`Incoming`] again.
//!
//! Only a hyper connection can make that type. So the content is written as one HTTP/1.1 request,
//! and a connection reads that request from memory. No socket is involved.

use std::convert::Infallible;
use std::future::{pending, ready};
use std::io::Cursor;
use std::pin::pin;
use std::sync::mpsc;
use std::task::{Context, Waker};

use bytes::Bytes;
use futures_util::future::{FutureExt, select};
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, DuplexStream, duplex, sink};
use tokio::runtime::Handle;

use super::replay::{Remake, Replay};

/// How much of an unread body is taken ahead of its reader.
const PIPE_SIZE: usize = 16 * 1024;

impl Remake for Incoming {
    fn remake(content: Replay) -> Option<Self> {
        let Some(body) = content.unread else {
            // hyper counts trailers against its limit on headers too, and the head has one header.
            let max_headers = content.trailers.as_ref().map(|it| it.len() + 1);
            return receive(Cursor::new(encode(&content)), max_headers, ready(()));
        };
        let (reader, writer) = duplex(PIPE_SIZE);
        let head = b"POST / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n";
        let wire = AsyncReadExt::chain(head.as_slice(), reader);
        receive(wire, None, write_chunks(body, writer))
    }
}

/// Returns the body of the request on `wire`. `writing` runs for as long as that body is wanted.
fn receive(
    wire: impl AsyncRead + Send + Unpin + 'static,
    max_headers: Option<usize>,
    writing: impl Future + Send + 'static,
) -> Option<Incoming> {
    let (sender, receiver) = mpsc::sync_channel(1);
    let service = service_fn(move |request: Request<Incoming>| {
        let _ = sender.try_send(request.into_body());
        ready(Ok::<_, Infallible>(Response::new(String::new())))
    });
    let mut builder = http1::Builder::new();
    builder.header_read_timeout(None).auto_date_header(false);
    if let Some(max_headers) = max_headers {
        builder.max_headers(max_headers);
    }
    let wire = TokioIo::new(tokio::io::join(wire, sink()));
    let mut connection = Box::pin(builder.serve_connection(wire, service));

    // Memory is always ready, so one poll delivers the request. A task then feeds the body to
    // its reader, and ends when the body has been read or dropped.
    let mut cx = Context::from_waker(Waker::noop());
    if connection.as_mut().poll(&mut cx).is_pending() {
        Handle::try_current().ok()?.spawn(async move {
            select(connection, pin!(writing.then(|_| pending::<()>()))).await;
        });
    }
    receiver.try_recv().ok()
}

/// Writes `body` as it arrives. If it breaks off, so does the request on the wire.
async fn write_chunks(
    mut body: UnsyncBoxBody<Bytes, super::BoxError>,
    mut wire: DuplexStream,
) -> Option<()> {
    let mut trailers = HeaderMap::new();
    while let Some(frame) = body.frame().await {
        match frame.ok()?.into_data() {
            // A chunk of no bytes would end the body early.
            Ok(data) if data.is_empty() => {}
            Ok(data) => {
                let size = format!("{:x}\r\n", data.len());
                let chunk = [size.as_bytes(), &data, b"\r\n"].concat();
                wire.write_all(&chunk).await.ok()?;
            }
            Err(frame) => trailers = frame.into_trailers().ok()?,
        }
    }
    wire.write_all(&last_chunk(&trailers)).await.ok()
}

/// Writes `content` as an HTTP/1.1 request, which is chunked only if it has trailers.
fn encode(content: &Replay) -> Bytes {
    let length = content.bytes.len();
    let (framing, ending) = match &content.trailers {
        None => (format!("content-length: {length}\r\n\r\n"), Vec::new()),
        Some(trailers) => {
            let header = "transfer-encoding: chunked\r\n\r\n";
            // A chunk of no bytes would end the body early.
            let (chunk_start, chunk_end) = match length {
                0 => (String::new(), ""),
                _ => (format!("{length:x}\r\n"), "\r\n"),
            };
            let ending = [chunk_end.as_bytes(), &last_chunk(trailers)].concat();
            (format!("{header}{chunk_start}"), ending)
        }
    };
    let request_line = b"POST / HTTP/1.1\r\n";
    let pieces = [request_line, framing.as_bytes(), &content.bytes, &ending];
    pieces.concat().into()
}

fn last_chunk(trailers: &HeaderMap) -> Vec<u8> {
    let mut chunk = b"0\r\n".to_vec();
    for (name, value) in trailers {
        chunk.extend([name.as_ref(), b":".as_slice(), value.as_bytes(), b"\r\n"].concat());
    }
    chunk.extend(b"\r\n");
    chunk
}

#[cfg(test)]
mod tests {
    use http_body::Body;

    use super::*;

    fn trailers(count: usize) -> Option<HeaderMap> {
        let lines = (0..count).map(|n| (http::header::ETAG, n.into()));
        Some(lines.collect()).filter(|_| count > 0)
    }

    #[tokio::test]
    async fn bytes_and_trailers_come_back_and_no_task_is_left() {
        for (length, count) in [
            (0, 0),
            (0, 1),
            (7, 0),
            (7, 150),
            (2_000_000, 0),
            (70_000, 2),
        ] {
            let bytes: Bytes = (0..length).map(|n: u32| (n % 251) as u8).collect();
            let remake = || {
                let (bytes, trailers) = (bytes.clone(), trailers(count));
                Incoming::remake(Replay {
                    bytes,
                    trailers,
                    unread: None,
                })
                .unwrap()
            };
            let (read, dropped) = (remake(), remake());
            let exact = (count == 0).then_some(length.into());
            assert_eq!(read.size_hint().exact(), exact);
            let collected = read.collect().await.unwrap();
            assert_eq!(collected.trailers(), trailers(count).as_ref());
            assert!(collected.to_bytes() == bytes, "{length} bytes");
            drop(dropped);
        }
        for _ in 0..10 {
            tokio::task::yield_now().await;
        }
        assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
    }
}
