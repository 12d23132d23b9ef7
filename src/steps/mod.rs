//! Runs a chase as *tasks* that have no memory in common, and whose memory does not grow with the
//! input. A cluster runs every chase so, and one machine those whose ids outgrow its memory limit.
//!
//! A *step* is some tasks that can run at once. A task reads the *parcels* that earlier steps
//! addressed to its *shards*, and sends more. The [`driver`] gives the orders, and a [`Runner`]
//! carries them out.
//!
//! ```text
//! dispatch ─► merge ─► for each wave: connect ─► forward ─► match ─► connect ─► route ─► chase ─► connect ─► release
//!                                     └─ if it reads ids ─┘ └─ if it has several link keys ─┘     └─ if rows wait ─┘
//! ```
//!
//! `connect` is the search for connected ids, in [`rounds`]. Nothing is broadcast: a row that needs
//! a label waits with a *ticket*, and the answer is sent to where it waits.

// Only a cluster reads some fields.
#![cfg_attr(not(feature = "cluster"), allow(dead_code))]

mod chase;
mod combine;
mod connect;
mod desk;
mod dispatch;
mod driver;
mod exec;
mod grid;
mod home;
mod inbox;
mod limits;
mod local;
mod log;
mod mailbox;
mod merge;
mod messages;
mod outbox;
mod parcel;
mod release;
mod rounds;
mod route;
mod runner;
mod task;

pub use exec::in_steps;
pub use limits::Settings;
#[cfg(feature = "cluster")]
pub use {
    dispatch::Dispatch,
    driver::drive,
    exec::StepsExec,
    grid::Grid,
    inbox::Parcels,
    outbox::{SCHEMA, parcels_in},
    runner::{Body, Done, Order, Runner, Sent},
    task::{Output, Receipt, Setup, Task},
};
