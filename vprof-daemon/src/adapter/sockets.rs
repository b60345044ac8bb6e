//! What the probes' programs need to delimit PostgreSQL's transactions at its sockets.

use vprof_common::{MAX_TEXT, SocketBoundaries};

use super::{Adapter, Image, ServerState};

/// None if this is no PostgreSQL, or it publishes less of a statement than probes would read.
pub(crate) fn socket_boundaries(image: Image, adapter: &Adapter) -> Option<SocketBoundaries> {
    let Ok(ServerState::Postgres(layout)) = ServerState::of(image, adapter) else {
        return None;
    };
    let text_bytes = image.read(image.variable("pgstat_track_activity_query_size")?)?;
    let line = std::fs::read(format!("/proc/{}/comm", image.pid)).ok()?;
    let (name, mut padded) = (line.strip_suffix(b"\n")?, [0u8; 16]);
    padded.get_mut(..name.len())?.copy_from_slice(name);
    (u32::from_ne_bytes(text_bytes) as usize >= MAX_TEXT).then(|| SocketBoundaries {
        process_name: bytemuck::cast(padded),
        layout,
        needs_probes: 0,
    })
}
