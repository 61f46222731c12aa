//! The program's commands.

pub mod cli;
pub mod doctor;
pub mod run;
pub mod state_files;
