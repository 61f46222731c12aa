//! srv6d's system calls: packet and XDP sockets, BPF, TUN devices, namespaces and socket options.
//!
//! This is the only crate with `unsafe` code. Its interface is safe.

mod bpf;
mod bulk;
mod compat;
mod ethtool;
mod fanout;
mod heap;
mod keeper;
mod mapping;
mod poller;
mod queue;
mod ring;
mod segments;
mod sender;
mod sockopt;
mod spread;
mod thread;
mod tun;
mod tunnel_gso;
mod xdp;

pub use bpf::open_pinned;
pub use bulk::{Bulk, GsoFrame};
pub use fanout::{Fanout, FanoutConfig, Intake, RingCounts};
pub use heap::trim_heap;
pub use keeper::{Ballast, Keeper};
pub use poller::{Poller, ReadySet, Waker, watch};
pub use queue::{Queue, QueueBuffer};
pub use ring::{Frame, LargeFrameBuffer, Receiver, Relay};
pub use segments::{clear_segments, set_segments};
pub use sender::{BATCH, Sender, Sent};
pub use sockopt::{set_receive_buffer, set_send_buffer, set_tcp_md5_key};
pub use thread::{in_namespace, pin_to_cpu};
pub use tun::Tun;
pub use tunnel_gso::TunnelProgram;
pub use xdp::{Xdp, XdpConfig, XdpReceiver, XdpSender};
