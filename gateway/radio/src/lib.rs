//! The RNode driver, the airtime governor and an emulated radio.
