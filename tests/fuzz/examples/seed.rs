//! `seed CORPUS [VECTORS]` writes valid inputs to `CORPUS/TARGET/`: the generated ones, and each hex
//! string in the JSON file `VECTORS` for every decoder that accepts it.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

use lofleet_fuzz::{checks, seeds};
use lofleet_wire::{Bytes, Digest};
use serde_json::Value;

fn hex_strings(value: &Value) -> Vec<Bytes> {
    match value {
        Value::String(text) => hex::decode(text).into_iter().map(Bytes::from).collect(),
        Value::Array(items) => items.iter().flat_map(hex_strings).collect(),
        Value::Object(fields) => fields.values().flat_map(hex_strings).collect(),
        _ => Vec::new(),
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = env::args_os().skip(1).map(PathBuf::from);
    let corpus = arguments.next().ok_or("usage: seed CORPUS [VECTORS]")?;
    let mut candidates: Vec<_> = seeds::valid().into_iter().map(|(_, input)| input).collect();
    if let Some(vectors) = arguments.next() {
        candidates.extend(hex_strings(&serde_json::from_slice(&fs::read(vectors)?)?));
    }
    for (target, decoders) in checks::TARGETS {
        let folder = corpus.join(target);
        fs::create_dir_all(&folder)?;
        for (choice, decoder) in (0..).zip(decoders) {
            for valid in candidates.iter().filter(|input| (decoder.accepts)(input)) {
                let input = [&[choice], &valid[..]].concat();
                fs::write(folder.join(format!("seed-{}", Digest::of(&input))), input)?;
            }
        }
    }
    Ok(())
}
