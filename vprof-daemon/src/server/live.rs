//! Live updates, as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout_at};

use super::connections::MAX_AGE;
use super::snapshot::Snapshot;

/// Well below the limit on connections, so that open pages cannot shut out a scraper.
pub const MAX_STREAMS: usize = 16;
/// A stream ends cleanly before its connection is cut, and the browser opens another.
const STREAM_AGE: Duration = MAX_AGE.saturating_sub(Duration::from_secs(10));

/// Streams the current report and each later one. A slow reader skips to the newest.
pub fn stream(mut updates: watch::Receiver<Arc<Snapshot>>, places: Arc<Semaphore>) -> Response {
    let Ok(place) = places.try_acquire_owned() else {
        let reason = format!("{MAX_STREAMS} live pages are open already: close one\n");
        let retry = [(header::RETRY_AFTER, "5")];
        return (StatusCode::SERVICE_UNAVAILABLE, retry, reason).into_response();
    };
    updates.mark_changed();
    let end = Instant::now() + STREAM_AGE;
    let events = stream::unfold((updates, place), move |(mut updates, place)| async move {
        timeout_at(end, updates.changed()).await.ok()?.ok()?;
        // The borrow holds a lock that `publish` needs, so it ends before any rendering.
        let snapshot = Arc::clone(&updates.borrow_and_update());
        let event = [
            Bytes::from_static(b"retry: 500\ndata: "),
            snapshot.json(),
            Bytes::from_static(b"\n\n"),
        ];
        Some((stream::iter(event), (updates, place)))
    });
    let body = Body::from_stream(events.flatten().map(Ok::<_, Infallible>));
    ([(header::CONTENT_TYPE, "text/event-stream")], body).into_response()
}
