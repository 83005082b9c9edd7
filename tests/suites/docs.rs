//! The manual is true: its commands run, its links lead somewhere, and its references are fresh.

mod guides;
mod layout;
mod links;
mod reference;
