//! Accepts connections, and bounds their number, size and age.

use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// Further clients wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 64;
const MAX_HEADER_BYTES: usize = 32 << 10;
/// For the head of a request, and again for its body.
pub const READ_TIMEOUT: Duration = Duration::from_secs(5);
/// Frees the place of a client that has stopped reading.
pub const MAX_AGE: Duration = Duration::from_secs(60);
/// How long live pages get to read the last report.
const FAREWELL: Duration = Duration::from_millis(200);
/// Running out of descriptors must not become a busy loop.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// Serves until the sender of `stop` is dropped.
pub async fn serve(listener: TcpListener, router: Router, mut stop: oneshot::Receiver<()>) {
    let mut open = JoinSet::new();
    loop {
        tokio::select! {
            _ = &mut stop => break,
            Some(_) = open.join_next() => {}
            accepted = listener.accept(), if open.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => drop(open.spawn(answer(stream, router.clone()))),
                Err(_) => sleep(ACCEPT_BACKOFF).await,
            },
        }
    }
    drop(listener);
    let drained = async { while open.join_next().await.is_some() {} };
    timeout(FAREWELL, drained).await.ok();
}

async fn answer(stream: TcpStream, router: Router) {
    stream.set_nodelay(true).ok();
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(READ_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES)
        .keep_alive(false)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    if let Ok(Err(error)) = timeout(MAX_AGE, connection).await {
        log::debug!("a web client failed: {error}");
    }
}
