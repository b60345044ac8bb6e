//! The bytes of a log file, all little-endian: a header, then records.
//!
//! ```text
//! header:  "vproflg1" | this log's index: u32 | number of logs: u32
//! record:  CRC-32 of the rest: u32 | payload length: u32 | sequence: u64
//!          | for each log, its records durable when this commit began: u64 | payload
//! ```

use super::Sequence;

pub(super) const MAGIC: &[u8; 8] = b"vproflg1";
pub(super) const HEADER_LENGTH: usize = 16;

pub(super) fn header(index: usize, logs: usize) -> Vec<u8> {
    let [index, logs] = [index, logs].map(|number| (number as u32).to_le_bytes());
    [&MAGIC[..], &index, &logs].concat()
}

pub(super) struct Record {
    pub sequence: Sequence,
    /// How many records of each log precede it.
    pub predecessors: Vec<u64>,
    pub payload: Vec<u8>,
    /// The bytes that it takes in the file.
    pub length: usize,
}

/// The payload's length must fit in 32 bits.
pub(super) fn encode(out: &mut Vec<u8>, sequence: Sequence, predecessors: &[u64], payload: &[u8]) {
    let start = out.len();
    out.extend([0; 4]);
    out.extend((payload.len() as u32).to_le_bytes());
    out.extend(sequence.0.to_le_bytes());
    out.extend(predecessors.iter().flat_map(|count| count.to_le_bytes()));
    out.extend_from_slice(payload);
    let checksum = crc32fast::hash(&out[start + 4..]);
    out[start..start + 4].copy_from_slice(&checksum.to_le_bytes());
}

/// The records up to the first that is torn, or to the zeros that follow the last.
pub(super) fn decode_all(mut bytes: &[u8], logs: usize) -> Vec<Record> {
    let mut records = Vec::new();
    while let Some(record) = decode(bytes, logs) {
        bytes = &bytes[record.length..];
        records.push(record);
    }
    records
}

fn decode(bytes: &[u8], logs: usize) -> Option<Record> {
    let (checksum, checked) = bytes.split_first_chunk()?;
    let (payload_length, rest) = checked.split_first_chunk()?;
    let (sequence, rest) = rest.split_first_chunk()?;
    let (predecessors, rest) = rest.split_at_checked(8 * logs)?;
    let (payload, rest) = rest.split_at_checked(u32::from_le_bytes(*payload_length) as usize)?;
    let intact =
        crc32fast::hash(&checked[..checked.len() - rest.len()]) == u32::from_le_bytes(*checksum);
    let counts = predecessors.as_chunks().0.iter();
    intact.then(|| Record {
        sequence: Sequence(u64::from_le_bytes(*sequence)),
        predecessors: counts.map(|count| u64::from_le_bytes(*count)).collect(),
        payload: payload.to_vec(),
        length: bytes.len() - rest.len(),
    })
}
