//! Members who share files through a real broker, with the real program.

mod access;
mod interruptions;
mod losses;
mod memory;
mod names;
mod scenario;
mod typing;

use crate::notes::{get, invited, json, names, pair, put, tree, write};
