//! Writes a new file with holes where its content is zeros.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};

/// The block of common file systems. A shorter run of zeros saves nothing.
const BLOCK_BYTES: usize = 4096;

/// Adds `bytes` to a file whose cursor is at its end.
pub(crate) fn append(mut file: &File, mut bytes: &[u8]) -> io::Result<()> {
    let is_zeros = |block: &[u8]| block == &[0; BLOCK_BYTES][..block.len()];
    while let Some(first) = bytes.chunks(BLOCK_BYTES).next() {
        let is_hole = is_zeros(first);
        let blocks = bytes.chunks(BLOCK_BYTES).take_while(|block| is_zeros(block) == is_hole);
        let (run, rest) = bytes.split_at(blocks.map(<[u8]>::len).sum());
        if is_hole {
            let end = file.seek(SeekFrom::Current(run.len() as i64))?;
            file.set_len(end)?;
        } else {
            file.write_all(run)?;
        }
        bytes = rest;
    }
    Ok(())
}
