//! A LoRa radio with RNode firmware, behind an airtime governor, and an [`emulator`] of such radios.
//!
//! A [`Transceiver`] owns the serial port. It is the only way to the air, and it writes each packet's
//! airtime to disk before the radio gets the packet.

pub mod emulator;
mod governor;
pub mod kiss;
mod ledger;
mod rnode;
mod transceiver;

pub use governor::{BULK_SHARE, Class, Packet};
pub use transceiver::{Event, NewerLedger, Settings, Transceiver};
