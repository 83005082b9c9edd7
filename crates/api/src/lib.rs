//! Broker configuration, and the admin API's types and client.
