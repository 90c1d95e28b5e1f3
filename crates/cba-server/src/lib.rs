//! Enrols devices, matches their measurements and signs proofs.
//!
//! This crate is the `cba-server` command, and has no interface for other programs.

mod advice;
mod commands;
mod config;
mod duration;
mod error;
mod home;
mod http_client;
mod keys;
mod operations;
mod overview;
mod pages;
mod serve;
mod sync;
mod table;
mod toml_file;
mod webhook;

#[doc(hidden)]
pub use commands::main;
