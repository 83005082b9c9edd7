//! The broker: client connections, the HTTP object store and the admin API.
