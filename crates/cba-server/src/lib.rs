//! Enrols devices, matches their measurements and signs proofs.
//!
//! This crate is the `cba-server` command, and has no interface for other programs.

mod clock;
mod commands;
mod config;
mod device;
mod error;
mod home;
mod keys;
mod overview;
mod pages;
mod serve;
mod store;
mod sync;
mod threads;
mod webhook;

#[doc(hidden)]
pub use commands::main;
