//! The endpoint behaviours. Each file holds one's name, keys and checks, and what each back end
//! does with it.

mod end;
mod end_an_nf;
mod end_b6;
mod end_bpf;
mod end_dt;
mod end_dx;
mod end_dx2;
mod end_t;
mod end_tf;
mod end_x;
mod proxies;
mod syntax;

use ipnet::Ipv6Net;

use self::end_b6::Mode;
use self::end_dt::Carries;
pub use self::end_tf::port_number;
pub use self::syntax::{Keys, ReadPair, Syntax};
use crate::fib::{Scope, SidAction};
use crate::kernel::{Actions, Prober, SidBuilder};
use crate::netlink::seg6::Action;
use crate::{Behavior, Flavors};

/// In the order in which a message lists them.
pub const ALL: &[Syntax] = &[
    end::END,
    end_x::END_X,
    end_t::END_T,
    end_dx2::END_DX2,
    end_dx2::END_DX2V,
    end_dx::END_DX4,
    end_dx::END_DX6,
    end_dt::END_DT4,
    end_dt::END_DT6,
    end_dt::END_DT46,
    end_b6::ENCAPS,
    end_b6::ENCAPS_RED,
    end_b6::INSERT,
    end_b6::END_B6,
    end_tf::END_TF,
    end_an_nf::END_AN_NF,
    proxies::END_AS,
    proxies::END_AD,
    proxies::END_AM,
    end_bpf::END_BPF,
];

pub(crate) trait Definition {
    /// For the fast path.
    fn compile(&self, scope: &mut Scope<'_>, prefix: Ipv6Net) -> Result<SidAction, String>;

    /// For the kernel back end, if any Linux has the behaviour.
    fn in_linux(&self) -> Option<&dyn Seg6Local> {
        None
    }
}

pub(crate) trait Seg6Local {
    /// Whether this kernel could ever install it, given that it has SRv6 in the behaviour's VRF.
    fn check(&self, _kernel: Prober<'_>) -> Result<(), String> {
        Ok(())
    }

    /// The action that takes these flavours together, and the first Linux in which it does.
    fn with_flavors(&self, _flavors: Flavors) -> Option<(Action, &'static str)> {
        None
    }

    fn actions(&self, kernel: &mut SidBuilder<'_>) -> Result<Actions, String>;
}

pub(crate) fn of(behavior: &Behavior) -> Box<dyn Definition + '_> {
    match behavior {
        Behavior::End => Box::new(end::End),
        Behavior::EndX(to) => Box::new(end_x::EndX(to)),
        Behavior::EndT { vrf } => Box::new(end_t::EndT(vrf)),
        Behavior::EndDx2(circuit) => Box::new(end_dx2::EndDx2(circuit)),
        Behavior::EndDx2v(circuits) => Box::new(end_dx2::EndDx2v(circuits)),
        Behavior::EndDx4(to) => Box::new(end_dx::EndDx::V4(to)),
        Behavior::EndDx6(to) => Box::new(end_dx::EndDx::V6(to)),
        Behavior::EndDt4 { vrf } => Box::new(end_dt::EndDt(Carries::Ipv4, vrf)),
        Behavior::EndDt6 { vrf } => Box::new(end_dt::EndDt(Carries::Ipv6, vrf)),
        Behavior::EndDt46 { vrf } => Box::new(end_dt::EndDt(Carries::Both, vrf)),
        Behavior::EndB6Encaps(to) => Box::new(end_b6::EndB6(Mode::Encaps, to)),
        Behavior::EndB6EncapsRed(to) => Box::new(end_b6::EndB6(Mode::EncapsRed, to)),
        Behavior::EndB6Insert(to) => Box::new(end_b6::EndB6(Mode::Insert, to)),
        Behavior::EndTf(settings) => Box::new(end_tf::EndTf(settings)),
        Behavior::EndAnNf(settings) => Box::new(end_an_nf::EndAnNf(settings)),
        Behavior::Proxy(proxy, appliance) => Box::new(proxies::SrProxy(proxy, appliance)),
        Behavior::EndBpf { program } => Box::new(end_bpf::EndBpf(program)),
    }
}

fn only_in_linux(name: &str) -> Result<SidAction, String> {
    Err(format!(
        "the fast path does not have {name}; the kernel back end does"
    ))
}
