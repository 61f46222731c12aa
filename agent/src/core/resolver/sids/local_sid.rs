//! One local SID: its address, and the prefixes under which the back end has it.

use std::net::Ipv6Addr;

use dataplane_shim::{Behavior, Csid, CsidFlavor, Flavors};
use ipnet::Ipv6Net;

use super::allocator::Allocator;
use super::reservations::Reservations;
use crate::core::resolver::locators::Locators;
use crate::model::config::SidConfig;
use crate::model::csid::{self, Compression};
use crate::model::locator::{self, Locator};
use crate::model::report::Origin;
use crate::model::state::Purpose;

pub struct LocalSid {
    pub config: SidConfig,
    pub(super) purpose: Option<Purpose>,
    /// A VPN or a line would need it, but takes a `[[sid]]` with the same purpose in its place.
    pub(super) is_shadowed: bool,
    pub address: Option<Ipv6Net>,
    pub flavors: Flavors,
    /// Its prefix and flavours as `block:function`.
    pub(super) short_form: Option<(Ipv6Net, Flavors)>,
    /// zebra takes a SID's route in the kernel for a better one than its own to the same prefix, and
    /// would stop announcing the locator. So a SID that is a whole locator goes in as two halves.
    pub(super) is_halved: bool,
    /// What zebra is asked to reserve for it.
    pub(super) reservation: Option<Ipv6Addr>,
    /// Why it has no address, or may not use it yet.
    pub(super) unplaced: Option<String>,
    /// Its behaviour, with the segment lists as they are sent.
    pub sent: Result<Behavior, String>,
    pub(super) is_policy_down: bool,
    /// Its policy is down, and must not be bypassed.
    pub drops: bool,
    /// An earlier SID has one of its prefixes.
    pub(super) is_duplicate: bool,
    /// The prefixes under which the back end has it.
    pub entries: Vec<Ipv6Net>,
    /// Why the back end has not installed it.
    pub(super) rejected: Option<String>,
}

impl LocalSid {
    pub(super) fn new(config: SidConfig) -> Self {
        let purpose = match (config.owner, &config.locator, &config.policy) {
            (Origin::Policy, Some(locator), Some(policy)) => {
                Some(Purpose::binding_sid(locator, policy))
            }
            _ => config.purpose(),
        };
        Self {
            purpose,
            is_shadowed: false,
            address: None,
            flavors: config.flavors,
            short_form: None,
            is_halved: false,
            reservation: None,
            unplaced: None,
            sent: Ok(config.behavior.clone()),
            is_policy_down: false,
            drops: false,
            is_duplicate: false,
            entries: Vec::new(),
            rejected: None,
            config,
        }
    }

    pub fn problem(&self) -> Option<&str> {
        let duplicate = (self.is_duplicate).then_some("another SID has the same address");
        (self.unplaced.as_deref())
            .or(self.sent.as_ref().err().map(String::as_str))
            .or(duplicate)
            .or(self.rejected.as_deref())
    }

    pub fn installed(&self) -> Option<Ipv6Addr> {
        let address = self.address.filter(|_| self.problem().is_none());
        address.map(|address| address.addr())
    }

    /// The prefixes that it matches, whether or not it is installed.
    pub fn prefixes(&self) -> impl Iterator<Item = Ipv6Net> + use<> {
        (self.address.into_iter()).chain(self.short_form.map(|(prefix, _)| prefix))
    }

    /// The prefixes without which the back end cannot have it.
    pub(super) fn needed_entries(&self) -> Vec<Ipv6Net> {
        let halves = self.address.filter(|_| self.is_halved);
        let halves = halves.and_then(|whole| whole.subnets(whole.prefix_len() + 1).ok());
        halves.map_or_else(|| Vec::from_iter(self.address), Iterator::collect)
    }

    /// Every prefix on which it has any bearing.
    pub(super) fn footprint(&self) -> impl Iterator<Item = Ipv6Net> + use<> {
        self.prefixes().chain(self.needed_entries())
    }

    /// Its purpose, if its address is for the allocator to choose.
    pub(super) fn allocation(&self) -> Option<&Purpose> {
        let allocated = self.config.address.is_none() && !self.config.is_whole_locator();
        self.purpose.as_ref().filter(|_| allocated)
    }

    /// The locator that it names, or else the one of the file's that it lies in.
    pub fn locator<'a>(&self, locators: &'a Locators) -> Option<&'a Locator> {
        match &self.config.locator {
            Some(name) => locators.get(name).ok(),
            None => locators.around(self.config.address?),
        }
    }

    /// Forgets all that [`Self::place`] and its caller have worked out.
    pub(super) fn unplace(&mut self) {
        (self.address, self.short_form, self.reservation) = (None, None, None);
        (self.flavors, self.is_halved, self.unplaced) = (self.config.flavors, false, None);
        (self.entries, self.is_duplicate, self.rejected) = (Vec::new(), false, None);
    }

    pub(super) fn place(
        &mut self,
        locators: &Locators,
        allocator: &mut Allocator,
        reservations: &Reservations,
    ) -> Result<(), String> {
        self.address = self.config.address;
        if let Some(name) = &self.config.locator {
            let locator = locators.get(name)?;
            self.address = Some(match (self.address, self.allocation()) {
                (Some(address), _) if locator.prefix.contains(&address) => address,
                (Some(_), _) => {
                    return Err(format!(
                        "it is outside locator {name}, which is {}",
                        locator.prefix
                    ));
                }
                (None, Some(purpose)) => {
                    let argument = match &self.config.behavior {
                        Behavior::EndAnNf(it) => it.arg_bits,
                        _ => 0,
                    };
                    locator::check_argument_room(locator, argument)?;
                    let address = allocator.assign(purpose, locator, reservations)?;
                    Ipv6Net::new_assert(address, 128 - argument)
                }
                (None, None) => locator.prefix,
            });
        }
        if let Some(address) = self.address {
            let (prefix, flavors) = shape(&self.config, address, self.locator(locators))?;
            (self.address, self.flavors) = (Some(prefix), flavors);
            // What returns from an appliance can belong to only one SID.
            let is_proxy = matches!(self.config.behavior, Behavior::Proxy(..));
            let locator = self.locator(locators).filter(|_| !is_proxy);
            self.short_form = locator.and_then(|it| short_form(prefix, flavors, it));
        }
        Ok(())
    }
}

/// The prefix and the flavours of the SID at `address`.
fn shape(
    config: &SidConfig,
    address: Ipv6Net,
    locator: Option<&Locator>,
) -> Result<(Ipv6Net, Flavors), String> {
    // BGP advertises a uSID locator's service SIDs as uDT4 and its kin.
    let implied = locator
        .filter(|it| it.usid && config.address.is_none() && csid::decapsulates(&config.behavior))
        .and_then(|_| Compression::NEXT.shape(address, locator).ok());
    let stated = config.compression.map(|it| it.shape(address, locator));
    let shaped = stated.transpose()?.or(implied);
    let (prefix, csid) = shaped.unzip();
    let flavors = Flavors {
        csid,
        ..config.flavors
    };
    Ok((prefix.unwrap_or(address), flavors))
}

/// The SID as `block:function`, if it has that form too.
fn short_form(prefix: Ipv6Net, flavors: Flavors, locator: &Locator) -> Option<(Ipv6Net, Flavors)> {
    let address = csid::without_node(prefix.addr(), locator)?;
    let Some(long) = flavors.csid else {
        return (prefix.prefix_len() == 128).then(|| (address.into(), flavors));
    };
    let next = |bits| Csid::new(CsidFlavor::Next, locator.block_bits, bits).ok();
    let csid = next(16).filter(|_| Some(long) == next(32))?;
    let prefix = Ipv6Net::new(address, locator.block_bits + 16).ok()?;
    Some((
        prefix,
        Flavors {
            csid: Some(csid),
            ..flavors
        },
    ))
}
