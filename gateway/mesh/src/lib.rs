//! The gateway: Reticulum, tunnels and signals.
